site_name: paladmm
site_description: Recover a signal that was measured through a PDE
theme: {name: readthedocs, highlightjs: false}
extra_css: [manual.css]
hooks: [tools/manual.py]
nav:
  - Start: index.md
  - Your own problem: [own-problem.md, invert.md, resistivity.md, experiments.md, sensors.md, files.md, calibration.md]
  - Built-in problems: [fiber.md, images.md, impedance.md, scattering.md, microwave.md, link.md]
  - Training: [python.md, configuration.md, scaling.md, checkpoints.md]
  - Background: [method.md, performance.md, architecture.md]
  - Reference: [reference.md, commands.md]
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
            docstring_options: {warnings: false}
