# Notices go to stderr, so that stdout holds results alone.
version: 1
formatters:
  plain:
    format: "%(message)s"
handlers:
  stderr:
    class: logging.StreamHandler
    formatter: plain
    stream: ext://sys.stderr
root:
  level: WARNING
  handlers: [stderr]
loggers:
  torchpricing:
    level: INFO
disable_existing_loggers: false
