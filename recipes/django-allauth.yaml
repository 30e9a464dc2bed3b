# django-allauth's password reset, and its confirmation of an address.
#
# It adds: of any number of racing requests, one changes the password or confirms the address.
# A double click shows that result. Codes that are typed in, and allauth.headless, are not guarded.
# It changes: a reset link first shows a Continue button, which leads to the form once. To come back later takes a new link.
# A script can still post the form to the link, and gets that button for a GET.
# allauth still shows its own page for a link that has expired, unless a confirmation is older than max_age.
#
# The secret is Django's SECRET_KEY.
# Edit /accounts, in every line that has it, to where the site includes allauth.urls.
# A path that is not listed is not guarded. Under i18n_patterns, put /{language} in front of
# each of them but help_url. With prefix_default_language=False, list each in both ways.
policies:
  # Opening the link moves its key into the session. That happens once.
  django-allauth-reset-link:
    format: opaque
    token_pattern: '[0-9a-z]{1,13}-[0-9a-f]{20,32}'
    token_from: ['path:/accounts/password/reset/key/{uid}-{token}/']
    except_paths: ['/accounts/password/reset/key/{uid}-set-password/']
    help_url: /accounts/password/reset/
    max_age: 3d  # Edit: at least PASSWORD_RESET_TIMEOUT.
    spend_on: confirm
    release_on: [200, 301, 4xx, 5xx]  # allauth takes a link with a 302, and its page for a wrong one is a 200.

  # The session that holds the key sends the form one request at a time.
  django-allauth-reset-form:
    format: opaque
    token_pattern: '[a-z0-9]{32}|[\w.-]+:\w+:[\w-]+'  # a session's key, or a signed_cookies session
    paths: ['/accounts/password/reset/key/{uid}-set-password/']
    token_from: ['cookie:sessionid']  # Edit: SESSION_COOKIE_NAME. A browser with two such cookies is refused.
    on_missing: pass
    spend_on: submit
    release_on: [always]

  # Under ACCOUNT_CONFIRM_EMAIL_ON_GET, add spend_on: confirm, or a mail scanner confirms the address.
  # With ACCOUNT_EMAIL_CONFIRMATION_HMAC = False, replace format, salt and id_from
  # with format: opaque and token_pattern: '[a-z0-9]{64}'.
  django-allauth-confirm:
    format: django
    salt: account  # Edit: ACCOUNT_SALT.
    id_from: payload  # The page signs the address again, so its form posts another token each second.
    token_from: ['path:/accounts/confirm-email/{token}/']
    help_url: /accounts/email/
    max_age: 365d  # allauth's own limit, which is 3 days, applies before this one.
    release_on: [always]
    on_loss: allow  # allauth keeps the record of what is used, so the store has none to lose.
