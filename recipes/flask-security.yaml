# Flask-Security's password reset, and its confirmation of an address.
#
# It adds: of any number of racing requests, one acts. A double click shows that result.
# A mail scanner no longer confirms an address, and so is not signed in. Passwordless sign-in is not guarded.
# It changes: a confirmation link first shows a Continue button, and a forged link gets oncegate's page.
# An expired link is handled as before, with its new mail, unless it is older than max_age.
#
# The secret is Flask's SECRET_KEY.
# Edit the paths if the site sets SECURITY_URL_PREFIX, SECURITY_RESET_URL or SECURITY_CONFIRM_URL.
policies:
  flask-security-reset:
    format: itsdangerous
    salt: reset-salt  # Edit: SECURITY_RESET_SALT.
    subject_field: '0'  # the user's fs_uniquifier
    token_from: ['path:/reset/{token}']
    help_url: /reset
    max_age: 365d  # Flask-Security's own limit applies before this one.
    spend_on: submit
    release_on: [always]
    on_loss: allow  # Flask-Security keeps the record of what is used, so the store has none to lose.

  flask-security-confirm:
    format: itsdangerous
    salt: confirm-salt  # Edit: SECURITY_CONFIRM_SALT.
    subject_field: '0'
    token_from: ['path:/confirm/{token}']
    help_url: /confirm
    max_age: 365d
    spend_on: confirm
    release_on: [always]
    on_loss: allow
