site_name: paladmm
site_description: Recover a signal that was measured through a PDE
theme: {name: readthedocs, highlightjs: false}
extra_css: [manual.css]
hooks: [tools/manual.py]
nav:
  - Start: index.md
  - Tutorials: [tutorial-paper.md, tutorial-algorithm.md, tutorial-measurements.md, tutorial-invert.md, tutorial-fit.md, tutorial-file.md]
  - How to:
      - Your own problem: [invert.md, black-box.md, resistivity.md, own-problem.md, splits.md, experiments.md, sensors.md, calibration.md]
      - Your own files: [files.md, impedance.md, scattering.md, microwave.md, link.md]
      - Training: [own-training.md, measurements-alone.md, python.md, evaluation.md, scaling.md]
      - warnings.md
  - Explanation: [method.md, invert-method.md, fit-results.md, error-bars.md, fiber.md, images.md, performance.md, architecture.md]
  - Reference: [reference.md, commands.md, configuration.md, fit-settings.md, checkpoints.md, files/CHANGELOG.md]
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
