from PyInstaller.utils.hooks import collect_data_files

datas = collect_data_files("taylorexp", includes=["**/*.cuh"])
# array-api-compat imports these by name.
hiddenimports = [
    f"array_api_compat.{library}.{module}"
    for library in ("numpy", "torch", "cupy")
    for module in ("fft", "linalg")
]
