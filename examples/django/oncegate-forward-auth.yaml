# The same links, for a gateway that runs its file of deploy/. oncegate does not see the
# site's answers then, so links/receipts.py tells it when the reset form has failed.
# Django's own password reset, the API and the webhook are not guarded here, since they take the proxy.
help_url: /
policies:
  reset:
    salt: reset
    paths: [/reset/]
    spend_on: submit
    release_on: [asked]
  signin:
    salt: signin
    paths: [/signin/]
    max_age: 10m
    spend_on: confirm
  activate:
    salt: activate
    token_from: ['path:/activate/{token}/']
    except_paths: [/activate/complete/]
  download:
    salt: download
    paths: ['/files/{name...}']
    path_field: path
    on_head: pass
  # Its view asks oncegate itself. It has no paths, and its token is not in the query, so nothing else spends it.
  invite:
    salt: invite
    release_on: [asked]
