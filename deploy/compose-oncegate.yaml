# oncegate's settings in compose.yaml. The secret comes from ONCEGATE_SECRET.
store: redis://redis:6379/0
upstream: http://127.0.0.1:8000
proxy_listen: 0.0.0.0:8081
help_url: /
policies:
  reset:
    salt: reset
    paths: [/reset/]
    # Only the proxy sees the status. This is safe only for an application that has changed nothing when it fails.
    release_on: [5xx]
