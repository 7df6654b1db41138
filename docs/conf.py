from importlib.metadata import version as _version

project = html_title = "taylorexp"
release = _version(project)
autodoc_mock_imports = ["taylorexp._backends.jax", "jax"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
