# `make docs` gathers the pages in docs_dir first; see docs/manual.
site_name: bayesdemog
docs_dir: out/site-source
site_dir: out/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
extra_css: [docs/site.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - docs/getting-started.md
  - docs/tutorial.md
  - Recipes:
      - docs/recipes/README.md
      - docs/recipes/two-sexes.md
      - docs/recipes/post-breeding.md
      - docs/recipes/an-index.md
      - docs/recipes/harvest.md
      - docs/recipes/hunt.md
      - docs/recipes/ipm.md
      - docs/recipes/breeders.md
      - docs/recipes/density.md
      - docs/recipes/sites.md
      - docs/recipes/failures.md
  - docs/switching.md
  - Data and models:
      - docs/data.md
      - docs/marked-animals.md
      - docs/surveys.md
      - docs/seasons.md
      - docs/formulas.md
      - docs/model-file.md
      - docs/sites.md
      - docs/priors.md
      - docs/equations.md
  - Using a fit:
      - docs/diagnostics.md
      - docs/results.md
      - docs/regulation.md
      - docs/comparison.md
      - docs/forecasts.md
      - docs/pymc.md
      - notebooks/extending_pymc.md
      - docs/batch.md
  - The papers:
      - docs/papers.md
      - models/README.md
      - notebooks/engen_2007.md
      - notebooks/engen_2013.md
      - notebooks/lande_2002.md
      - notebooks/heino_sabadell_2002.md
      - notebooks/lee_2017.md
  - Reference:
      - docs/api.md
      - CHANGELOG.md
      - reference/models.md
      - reference/fits.md
      - reference/plots.md
      - reference/other.md
      - reference/systems.md
      - reference/commands.md
  - docs/glossary.md
  - How far to trust it:
      - docs/limits.md
      - docs/verification.md
      - docs/speed.md
      - tests/verification/results.md
      - tests/benchmarks/results.md
      - data/README.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/architecture.md
