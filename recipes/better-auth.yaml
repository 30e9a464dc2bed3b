# better-auth's magic link, email verification and password reset.
#
# It adds: a mail scanner no longer uses up a magic link, or verifies an address.
# Of any number of racing requests, one acts. A reload while signing in still signs in.
# It changes: those two links first show a Continue button, also to a script such as authClient.verifyEmail.
# better-auth still judges each token, and gives its own answer for one that is used or has expired.
#
# Edit /api/auth, in every line that has it, to the site's basePath. A path that is not listed is not guarded.
policies:
  better-auth-magic-link:
    format: opaque
    token_pattern: '[A-Za-z]{32}'  # Edit this if the site sets generateToken.
    paths: [/api/auth/magic-link/verify]
    token_from: ['query:token']
    on_missing: pass
    max_age: 1h
    spend_on: confirm
    release_on: [always]

  better-auth-verify-email:
    format: opaque
    # A JWT. Its last character has two spare bits, and only the spelling that clears them may pass.
    token_pattern: '[\w-]+\.[\w-]+\.[\w-]{42}[AEIMQUYcgkosw048]'
    paths: [/api/auth/verify-email]
    token_from: ['query:token']
    on_missing: pass
    max_age: 1h
    spend_on: confirm
    release_on: [always]

  better-auth-reset:
    format: opaque
    token_pattern: '[A-Za-z0-9]{24}'
    paths: [/api/auth/reset-password]
    token_from: ['body:token', 'path:/api/auth/reset-password/{token}']
    on_missing: pass
    max_age: 1h
    spend_on: submit
    release_on: [always]
