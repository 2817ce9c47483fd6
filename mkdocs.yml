# pip install ".[docs]", then `mkdocs serve` or `mkdocs build`
site_name: admblp
site_description: Demand estimation for differentiated products in JAX
strict: true
use_directory_urls: false
exclude_docs: /site/hooks.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
validation:
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^(choose|chunk_markets|of|spare_threads)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 90

# overview.md, notebooks/ and api/ are written by the hooks.
nav:
  - Start:
      - Contents: index.md
      - Install, speed and limits: overview.md
      - tutorial.md
      - pyblp.md
      - Notebooks:
          - notebooks/cereal.md
          - notebooks/merger.md
          - notebooks/automobiles.md
          - notebooks/frac.md
          - notebooks/sampling.md
          - notebooks/moments.md
          - notebooks/building_blocks.md
  - State a model: [data.md, files.md, models.md, people.md, instruments.md, micro.md]
  - Estimate it: [estimators.md, inference.md, sampling.md, frac.md]
  - Use it: [counterfactuals.md, mergers.md, conduct.md, output.md, saving.md]
  - Go further: [simulation.md, extending.md, scale.md, containers.md]
  - Look up:
      - Every public name: reference.md
      - Arguments:
          - api/admblp.md
          - api/conduct.md
          - api/datasets.md
          - api/gmm.md
          - api/instruments.md
          - api/model.md
          - api/moments.md
          - api/plots.md
          - api/simulation.md
      - cli.md
      - formulas.md
      - warnings.md
  - Methods and evidence: [methods.md, citing.md, replications.md, speed.md, architecture.md]
