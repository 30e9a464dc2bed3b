# django-registration's activation link.
#
# It adds: the link works once. Alone it races, and it activates the account again after a ban.
# It changes: up to version 3, the link first shows a Continue button. A used link gets oncegate's page.
# A link that has expired gets the site's own page, unless it is older than max_age.
#
# The secret is Django's SECRET_KEY.
# Edit /accounts, in every line that has it, to where the site includes the package's URLs.
policies:
  # Up to version 3, a GET activates the account.
  django-registration-link:
    format: django
    salt: registration  # Edit: REGISTRATION_SALT.
    token_from: ['path:/accounts/activate/{token}/']
    except_paths: [/accounts/activate/complete/]
    max_age: 30d  # Edit: at least ACCOUNT_ACTIVATION_DAYS.
    spend_on: confirm
    # A success is a 302, and every failure a 200. So the warning that oncegate gives of a 2xx does not apply.
    release_on: [200, 301, 4xx, 5xx]

  # From version 5, the link opens a form. Its page is refused if the URL has no key.
  django-registration-form:
    format: django
    salt: registration  # Edit: REGISTRATION_SALT.
    paths: [/accounts/activate/]
    token_from: ['body:activation_key']
    max_age: 30d  # Edit: at least ACCOUNT_ACTIVATION_DAYS.
    spend_on: submit
    release_on: [200, 301, 4xx, 5xx]  # A success is a 302.
