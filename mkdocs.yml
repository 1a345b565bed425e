site_name: aerobundle
strict: true
use_directory_urls: false  # so that the site can be read straight from the disk
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__/"
not_in_nav: "*.py.md"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 3
extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the same anchors as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            preload_modules: [blocks]
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - aerobundle: README.md
  - Guides:
      - docs/tutorial.md
      - docs/tutorial-tables.md
      - docs/formats.md
      - docs/python.md
      - docs/planning.md
      - docs/stress.md
      - docs/studies.md
      - docs/large-blocks.md
      - docs/sequential.md
  - Input:
      - docs/photos.md
      - docs/block-folder.md
      - docs/projects.md
      - docs/side-files.md
      - docs/tables.md
      - docs/cameras.md
      - docs/rigs.md
      - docs/coordinate-systems.md
      - docs/simulator.md
  - The adjustment:
      - docs/commands.md
      - docs/start-values.md
      - docs/diagnosis.md
      - docs/effects.md
      - docs/causes.md
      - docs/blunders.md
      - docs/solvers.md
  - Output:
      - docs/report.md
      - docs/results.md
      - docs/exports.md
  - Reference:
      - docs/conventions.md
      - docs/glossary.md
      - docs/theory.md
      - docs/api.md
      - docs/performance.md
      - docs/limits.md
      - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
      - docs/extending.md
