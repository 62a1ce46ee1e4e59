site_name: isdg-opt
site_description: What is each player of a linear-quadratic stochastic game optimising?
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*
  !/site/site.css
not_in_nav: /results/*
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site/site.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker-substitute.js]

markdown_extensions:
  - attr_list
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # One entry may describe several arguments. tests/test_docs.py sees that none is left out.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            inherited_members: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 88
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - reading-a-result.md
      - Gallery:
          - gallery/published_gain.md
          - gallery/hardware_log.md
          - gallery/person_and_robot.md
          - gallery/tracking.md
          - gallery/who_wants_what.md
          - gallery/next_experiment.md
          - gallery/many_participants.md
  - I have a gain:
      - known-gains.md
  - I have a machine's log:
      - recordings.md
      - plant.md
      - doubts.md
  - I have people:
      - people.md
      - play.md
  - I have many of them:
      - pooling.md
      - groups.md
  - Background:
      - method.md
      - gains.md
      - likelihood.md
      - intervals.md
      - certificates.md
      - results/README.md
      - architecture.md
  - Reference:
      - file-formats.md
      - limits.md
      - api.md
      - reference/model.md
      - reference/forward.md
      - reference/identify.md
      - reference/results.md
      - reference/studies.md
      - reference/files.md
      - reference/errors.md
      - reference/commands.md
