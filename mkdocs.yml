site_name: paladmm
site_description: Recover a signal that was measured through a PDE
theme: {name: readthedocs, highlightjs: false}
extra_css: [manual.css]
hooks: [tools/manual.py]
nav:
  - Start: index.md
  - Tutorials: [tutorial-paper.md, tutorial-algorithm.md, tutorial-measurements.md, tutorial-invert.md, tutorial-fit.md, tutorial-file.md]
  - Training: [configuration.md, own-training.md, measurements-alone.md, python.md, evaluation.md, scaling.md]
  - Example signals: [own-problem.md, fit-results.md, splits.md, experiments.md, sensors.md]
  - One data set: [invert.md, invert-method.md, black-box.md, resistivity.md]
  - Shipped models: [files.md, calibration.md, fiber.md, images.md, impedance.md, scattering.md, link.md]
  - Method and limits: [method.md, error-bars.md, warnings.md, performance.md]
  - Reference: [reference.md, commands.md, checkpoints.md, architecture.md, files/CHANGELOG.md]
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
