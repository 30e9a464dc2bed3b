# The example site's links, for oncegate's proxy. The secret comes from ONCEGATE_SECRET.
upstream: http://127.0.0.1:8000
help_url: /
policies:
  reset:
    salt: reset
    paths: [/reset/]
    spend_on: submit
    # The form came back with errors; the CSRF check failed; Django added a missing slash.
    # 200 is safe only because this view redirects when it succeeds.
    release_on: [200, 403, redirect]
  signin:
    salt: signin
    paths: [/signin/]
    max_age: 10m
    spend_on: confirm
    release_on: [redirect]  # safe only because the redirect after signing in drops the token
  activate:
    salt: activate
    token_from: ['path:/activate/{token}/']
    except_paths: [/activate/complete/]
    release_on: [redirect]  # the same
  download:
    salt: download
    paths: ['/files/{name...}']
    path_field: path
    on_head: pass
  # Its view asks oncegate itself. It has no paths, and its token is not in the query, so nothing else spends it.
  invite:
    salt: invite
    release_on: [asked]
