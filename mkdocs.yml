site_name: popas
site_description: Optimize expensive simulations on HPC clusters
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a folder
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /scripts/
not_in_nav: |
  /source/
watch: [README.md, CONTRIBUTING.md, popas]
hooks: [docs/scripts/pages.py]

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  icon: {logo: material/chart-bell-curve-cumulative}
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
extra: {generator: false}
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/scripts/docstrings.py]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - install.md
      - tutorials/function.md
      - tutorials/program.md
      - tutorials/fit.md
  - How-to guides:
      - Questions:
          - how-to/trust.md
          - how-to/stopped.md
          - how-to/budget.md
          - how-to/failures.md
          - how-to/noisy.md
          - how-to/changed.md
      - Pose the problem:
          - structure.md
          - discrete.md
          - objectives.md
          - programs.md
      - Run it:
          - running.md
          - clusters.md
      - Use the results:
          - reports.md
          - data.md
          - noise.md
      - Move to popas:
          - ecosystem.md
          - libensemble.md
          - upgrading.md
  - Explanation:
      - Methods:
          - methods.md
          - convergence.md
          - global.md
          - direct-search.md
          - stochastic.md
          - bibliography.md
      - Evidence:
          - benchmarks.md
          - measurements.md
      - The code:
          - architecture.md
          - contributing.md
  - Reference:
      - api.md
      - command-line.md
      - commands.md
      - study-file.md
      - study-keys.md
      - cluster-reference.md
      - bank.md
      - bank-format.md
