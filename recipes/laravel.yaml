# Laravel's password reset and email verification, at the URLs of its manual, Fortify, Breeze and laravel/ui.
#
# It adds: of any number of racing requests, one acts. A double click shows that result.
# A form that Livewire sends is not guarded, since it goes to Livewire's own path.
# It changes nothing else. Laravel still judges each link, and shows its own page for one that has expired.
#
# Edit the paths if the site has other routes. A path that is not listed is not guarded.
policies:
  laravel-reset:
    format: opaque
    token_pattern: '[0-9a-f]{64}'
    paths: [/reset-password, /password/reset]
    token_from: ['body:token', 'path:/reset-password/{token}', 'path:/password/reset/{token}']
    on_missing: pass  # In laravel/ui, the same path asks for a new mail.
    max_age: 1h
    spend_on: submit
    release_on: [always]

  # Laravel checks the signature itself, so this needs neither APP_KEY nor the site's URL.
  # Whoever is signed out, as a mail scanner is, goes to the login page, and the link works afterwards.
  laravel-verification:
    format: opaque
    token_pattern: '[0-9a-f]{64}'
    paths: ['/email/verify/{id}/{hash}', '/verify-email/{id}/{hash}']
    token_from: ['query:signature']
    on_missing: pass
    max_age: 1h
    release_on: [always]
