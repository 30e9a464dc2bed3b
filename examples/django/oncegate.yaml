# The example site's links, API and webhook, for oncegate's proxy. The links' secret comes from ONCEGATE_SECRET.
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
  charges:
    format: idempotency-key
    paths: ['/api/charges/{rest...}']
    caller_from: ['header:Authorization']
  stripe:
    format: webhook
    sender: stripe
    secret: whsec_example  # A real one belongs in secret_file.
    paths: [/hooks/stripe/]
  # Django's own password reset. These two are what oncegate init django-auth prints.
  django-auth-link:
    format: opaque
    token_pattern: '[0-9a-z]{1,13}-[0-9a-f]{20,32}'
    token_from: ['path:/accounts/reset/{uid}/{token}/']
    except_paths: ['/accounts/reset/{uid}/set-password/']
    help_url: /accounts/password_reset/
    max_age: 3d
    spend_on: confirm
    release_on: [200, 301, 4xx, 5xx]
  django-auth-form:
    format: opaque
    token_pattern: '[a-z0-9]{32}|[\w.-]+:\w+:[\w-]+'
    paths: ['/accounts/reset/{uid}/set-password/']
    token_from: ['cookie:sessionid']
    on_missing: pass
    spend_on: submit
    release_on: [always]
