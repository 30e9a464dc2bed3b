# Django's own password reset, from django.contrib.auth.urls.
#
# It adds: of any number of racing requests, one changes the password. A double click shows that result.
# It changes: the link first shows a Continue button, which leads to the form once. To come back later takes a new link.
# Django still judges the link, and shows its own page for one that is wrong or has expired.
policies:
  # Opening the link moves its token into the session. That happens once.
  django-auth-link:
    format: opaque
    token_pattern: '[0-9a-z]{1,13}-[0-9a-f]{20,32}'
    # Edit /accounts, in all four lines that have it, to where the site includes those URLs.
    # A path that is not listed is not guarded. Under i18n_patterns, put /{language} in front of
    # each of them but help_url. With prefix_default_language=False, list each in both ways.
    token_from: ['path:/accounts/reset/{uid}/{token}/']
    except_paths: ['/accounts/reset/{uid}/set-password/']
    help_url: /accounts/password_reset/
    max_age: 3d  # Edit: at least PASSWORD_RESET_TIMEOUT.
    spend_on: confirm
    release_on: [200, 301, 4xx, 5xx]  # Django takes a link with a 302, and its page for a wrong one is a 200.

  # The session that holds the token sends the form one request at a time.
  django-auth-form:
    format: opaque
    token_pattern: '[a-z0-9]{32}|[\w.-]+:\w+:[\w-]+'  # a session's key, or a signed_cookies session
    paths: ['/accounts/reset/{uid}/set-password/']
    token_from: ['cookie:sessionid']  # Edit: SESSION_COOKIE_NAME. A browser with two such cookies is refused.
    on_missing: pass
    spend_on: submit
    release_on: [always]
