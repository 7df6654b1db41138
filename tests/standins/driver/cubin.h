// What the driver needs from a real cubin.
#pragma once
#include <elf.h>

#include <cstring>
#include <map>
#include <optional>
#include <string>

struct Cubin {
  int architecture;
  std::string source;
  std::map<std::string, unsigned> most_threads;  // of each kernel, by its launch bounds
};

// A kernel's attributes are records of a format, a tag and a length, each followed by its data.
inline unsigned launch_bound(const char* record, const char* end) {
  constexpr char HAS_DATA = 4, MAX_THREADS = 5;
  unsigned most = 1024;
  for (; record < end; record += 4 + (record[0] == HAS_DATA ? *(const uint16_t*)(record + 2) : 0))
    if (record[0] == HAS_DATA && record[1] == MAX_THREADS) memcpy(&most, record + 4, sizeof most);
  return most;
}

// Nothing for PTX, for a fatbin, or for a cubin that was compiled without its source in it.
inline std::optional<Cubin> read_cubin(const char* image) {
  const std::string mark = "//standin\n", attributes = ".nv.info.";
  auto header = (const Elf64_Ehdr*)image;
  if (!image || strncmp(image, ELFMAG, SELFMAG) || header->e_machine != EM_CUDA) return {};
  Cubin cubin{int(header->e_flags >> (header->e_ident[EI_ABIVERSION] >= 8 ? 8 : 0) & 255)};
  auto sections = (const Elf64_Shdr*)(image + header->e_shoff);
  const char* names = image + sections[header->e_shstrndx].sh_offset;
  for (auto section = sections; section < sections + header->e_shnum; ++section) {
    const std::string name = names + section->sh_name;
    const char* data = image + section->sh_offset;
    if (name == ".nv.global.init")
      if (auto found = memmem(data, section->sh_size, mark.data(), mark.size()))
        cubin.source = (const char*)found + mark.size();
    if (name.rfind(attributes, 0) == 0)
      cubin.most_threads[name.substr(attributes.size())] =
          launch_bound(data, data + section->sh_size);
  }
  if (cubin.source.empty()) return {};
  return cubin;
}
