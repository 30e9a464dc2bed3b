# djoser's activation, password reset and username reset.
#
# It adds: of any number of racing calls with one token, one acts.
# It changes: a token of the wrong shape gets oncegate's 401, in place of djoser's 400.
# djoser still judges every other token, and gives its own answer for one that is used or has expired.
policies:
  # The links lead to your own page, which is not guarded. It posts the token here.
  djoser:
    format: opaque
    token_pattern: '[0-9a-z]{1,13}-[0-9a-f]{20,32}'
    # Edit /auth to where the site includes djoser.urls. A path that is not listed is not guarded.
    paths:
      - /auth/users/activation/
      - /auth/users/activation.{ending}
      - /auth/users/reset_{field}_confirm/
      - /auth/users/reset_{field}_confirm.{ending}
    token_from: ['body:token']
    on_missing: pass  # a CORS preflight, and the browsable API
    max_age: 3d
    release_on: [always]
