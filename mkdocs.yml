# `make site` builds this into build/site. docs/site_hooks.py supplies the pages.
site_name: vajax
site_dir: build/site
strict: true
hooks: [docs/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [docs/site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_bases: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.betterem: {smart_enable: all}  # docstrings write r* and W*
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

nav:
  - Home: README.md
  - docs/tutorial.md
  - docs/concepts.md
  - docs/files.md
  - Products:
      - docs/guides/products.md
      - docs/indexed.md
      - docs/funds.md
      - docs/guides/mortality.md
      - docs/guides/mortality-forecasts.md
  - Markets:
      - docs/guides/calibration.md
      - docs/guides/local-volatility.md
      - docs/guides/scenarios.md
  - Month end:
      - docs/guides/portfolio.md
      - docs/guides/large-books.md
      - docs/guides/stresses.md
      - docs/guides/month-end.md
      - docs/guides/us-gaap.md
      - docs/guides/reports.md
  - Hedges and reserves:
      - docs/guides/hedging.md
      - docs/guides/reserves.md
  - Going further:
      - docs/guides/jax.md
      - docs/extending.md
      - CONTRIBUTING.md
  - Reference:
      - docs/models.md
      - docs/contracts.md
      - docs/engines.md
      - docs/api.md
      - docs/reference/limits.md
      - File formats:
          - docs/reference/jobs.md
          - docs/reference/readers.md
          - docs/reference/curve-files.md
          - docs/reference/option-files.md
          - docs/reference/life-files.md
          - docs/reference/model-points.md
          - docs/reference/scenario-files.md
          - docs/reference/results.md
  - Evidence:
      - docs/validation.md
      - docs/reference/real-data.md
      - docs/performance.md
