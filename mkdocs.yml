site_name: jaxeig
site_description: The leading eigenpair of a symmetric tensor in JAX, global, proved, batched and differentiable.
site_dir: build/site
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
watch: [jaxeig, notebooks, CONTRIBUTING.md]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from another host
  icon:
    logo: material/lambda
  favicon: images/icon.svg
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, navigation.top, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
      toggle: {icon: material/weather-night, name: Switch to the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: {icon: material/weather-sunny, name: Switch to the light theme}

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-_.,:=()"`/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "^__(call|getitem)__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Introduction: index.md
      - eigenvalues.md
      - tutorial.md
  - Guides:
      - In your program:
          - batches.md
          - training.md
          - accelerators.md
          - solvers.md
          - certificates.md
          - storage.md
          - functions.md
          - files.md
          - cli.md
      - In your field:
          - diffusion.md
          - rotations.md
          - crystals.md
          - quantum.md
          - hypergraphs.md
          - polynomials.md
      - Other questions:
          - eigenpairs.md
          - applications.md
          - blocks.md
          - metrics.md
      - Notebooks:  # hooks.py adds each one
          - notebooks.md
  - How it works:
      - search.md
      - admm.md
      - proofs.md
      - subdivision.md
      - derivatives.md
      - architecture.md
      - contributing.md
  - Reference:
      - Functions and classes:
          - api.md
          - api-tensors.md
          - api-applications.md
          - api-gallery.md
      - Formats and limits:
          - formats.md
          - limits.md
      - Measurements:
          - benchmarks.md
          - benchmarks/speed.md
          - benchmarks/proofs.md
          - benchmarks/search.md
          - benchmarks/applications.md
          - benchmarks/accelerators.md
          - paper.md
