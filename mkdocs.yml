site_name: vopkit
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk

theme:
  name: readthedocs
  highlightjs: false  # it would load from another host

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/tracking.md
      - guides/auto.md
      - guides/shots.md
      - guides/across-cuts.md
      - guides/interlace.md
      - guides/sources.md
      - guides/studio.md
      - guides/exports.md
      - guides/mattes.md
      - guides/annotation.md
      - guides/model.md
      - guides/service.md
      - guides/uploads.md
      - guides/access.md
      - guides/proxy.md
      - guides/webhooks.md
      - guides/deployment.md
      - guides/storage.md
  - Reference:
      - reference/commands.md
      - reference/specification.md
      - reference/python.md
      - reference/api.md
      - reference/settings.md
      - reference/input.md
      - reference/trackers.md
      - reference/shapes.md
      - reference/mpeg4.md
      - reference/stills.md
  - Formats:
      - formats/package.md
      - formats/vks.md
      - formats/vertex.md
      - formats/contour.md
      - formats/lossless.md
      - formats/vkr.md
      - formats/bundle.md
  - Development:
      - development/architecture.md
      - development/extending.md
      - development/benchmarks.md
  - glossary.md
