site_name: stanchion
site_description: A dependency-injection container that is also a structured-concurrency runtime

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - wiring.md
      - composing.md
      - containers.md
      - lifecycle.md
      - scopes.md
      - workers.md
      - outages.md
      - testing.md
      - chaos.md
      - observability.md
      - deploying.md
      - architecture.md
  - Integrations:
      - hosts.md
      - fastapi.md
      - starlette.md
      - litestar.md
      - asgi.md
      - web.md
      - flask.md
      - django.md
      - wsgi.md
      - aiohttp.md
      - grpc.md
      - sync.md
      - commands.md
      - taskiq.md
      - celery.md
      - faststream.md
      - dramatiq.md
      - aiogram.md
      - own-integration.md
  - Recipes:
      - recipes/databases.md
      - recipes/clients.md
      - recipes/context.md
      - recipes/background.md
  - Reference:
      - guarantees.md
      - cli.md
      - errors.md
  - API:
      - api/index.md
      - api/stanchion.md
      - api/errors.md
      - api/events.md
      - api/worker.md
      - api/testing.md
      - api/architecture.md
      - Integrations:
          - aiogram: api/aiogram.md
          - aiohttp: api/aiohttp.md
          - asgi: api/asgi.md
          - blocking: api/blocking.md
          - celery: api/celery.md
          - click: api/click.md
          - django: api/django.md
          - dramatiq: api/dramatiq.md
          - fastapi: api/fastapi.md
          - faststream: api/faststream.md
          - flask: api/flask.md
          - grpc: api/grpc.md
          - host: api/host.md
          - litestar: api/litestar.md
          - otel: api/otel.md
          - starlette: api/starlette.md
          - taskiq: api/taskiq.md
          - typer: api/typer.md
  - About:
      - design.md
      - performance.md
      - comparison.md
      - dishka.md
      - dioxide.md
      - contributing.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 2
            inherited_members: true
            filters: ["!^_", "^__getitem__$"]
            merge_init_into_class: true
            overloads_only: false
            show_overloads: false
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            show_signature_annotations: true
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
