site_name: Kermack
site_description: Write an epidemic model once, as flows. Kermack derives its theory, simulates it and fits it.
strict: true
# All but the search then works when the site is opened from a folder.
use_directory_urls: false
exclude_docs: hooks/
hooks: [docs/hooks/pages.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks nothing of any other server
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - attr_list
  - pymdownx.details
  - pymdownx.superfences
  - pymdownx.highlight:
      # Julia's comments, arrows and primes are those of a model file.
      extend_pygments_lang: [{ name: epi, lang: julia }]
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/hooks/findings.py]
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Find R0 for a model from a paper: guides/r0.md
      - Ask whether an outbreak takes off: guides/chance.md
      - Compare interventions: guides/interventions.md
      - Find the best plan: guides/best.md
      - Add age groups: guides/ages.md
      - Fit case data and forecast: guides/forecast.md
      - Estimate Rt from cases and deaths: guides/rt.md
      - Fit age groups and vaccinate: guides/age-fit.md
      - Calibrate a tuberculosis model: guides/tuberculosis.md
      - Come from pomp or odin: guides/pomp.md
      - Map the outcomes: guides/outcomes.md
  - Gallery: gallery.md
  - Reference:
      - Language: language.md
      - Simulation: simulation.md
      - Theory: theory.md
      - Bifurcations: bifurcations.md
      - Proofs: proofs.md
      - Moments: moments.md
      - Scenarios: scenarios.md
      - Optimal control: control.md
      - Sweeps and clusters: experiments.md
      - Data: data.md
      - Observations: observations.md
      - Identifiability: identifiability.md
      - posteriors.md
      - Fitting: fitting.md
      - After a fit: after-a-fit.md
      - Backtests: backtests.md
      - Scores: scores.md
      - Particle filters: particles.md
      - Reports and figures: reports.md
      - Explorer: explorer.md
      - Files: files.md
      - SBML: sbml.md
      - Commands: commands.md
      - Python functions: functions.md
      - Python results: results.md
  - Background:
      - Glossary: glossary.md
      - Five papers: papers.md
      - Benchmarks: benchmarks.md
      - Bibliography: bibliography.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
