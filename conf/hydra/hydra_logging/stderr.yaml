# A launcher's list of jobs goes to stderr too.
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
  level: INFO
  handlers: [stderr]
disable_existing_loggers: false
