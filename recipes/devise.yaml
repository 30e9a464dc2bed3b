# Devise's password reset, confirmation and unlock.
#
# It adds: of any number of racing requests, one acts. A double click shows that result.
# A mail scanner no longer confirms an address, or unlocks an account.
# It changes: those two links first show a Continue button, also to a script.
# Devise still judges each token, and shows its own page for one that is used or has expired.
#
# Edit users and user, in every line that has them, to the site's devise_for. A path that is not listed is not guarded.
policies:
  devise-reset:
    format: opaque
    token_pattern: '[A-Za-z0-9_-]{20}'
    paths:
      - /users/password
      - /users/password.{ending}
      - /users/password/edit
      - /users/password/edit.{ending}
    token_from: ['body:user.reset_password_token', 'query:reset_password_token']
    on_missing: pass  # The same path asks for a new mail.
    help_url: /users/password/new
    max_age: 6h
    spend_on: submit
    release_on: [always]

  devise-confirmation:
    format: opaque
    token_pattern: '[A-Za-z0-9_-]{20}'
    paths: [/users/confirmation, '/users/confirmation.{ending}']
    token_from: ['query:confirmation_token']
    on_missing: pass
    help_url: /users/confirmation/new
    max_age: 30d
    spend_on: confirm
    release_on: [always]

  devise-unlock:
    format: opaque
    token_pattern: '[A-Za-z0-9_-]{20}'
    paths: [/users/unlock, '/users/unlock.{ending}']
    token_from: ['query:unlock_token']
    on_missing: pass
    help_url: /users/unlock/new
    max_age: 30d
    spend_on: confirm
    release_on: [always]
