# Every setting of oncegate. Each is also a variable, such as ONCEGATE_MAX_AGE, which beats
# this file. Lines that are not comments show the defaults. It needs a secret before it runs:
#
#   ONCEGATE_SECRET=$DJANGO_SECRET_KEY oncegate serve --config config.example.yaml

## The server

# Where to serve, as host:port or unix:PATH. Keep it off the public network.
listen: 127.0.0.1:9180

# Serve /metrics here, and not on listen.
# metrics_listen: 127.0.0.1:9181

# The application, as http://, https:// or unix:PATH. It turns the proxy on.
# upstream: http://127.0.0.1:8000

# Where the proxy serves the site. None of oncegate's own routes are there.
# proxy_listen: 127.0.0.1:8080

# The gateways and load balancers whose X-Forwarded- headers the proxy and the audit log believe.
# trusted_proxies: [127.0.0.0/8, '::1']

# With true, a request that uses a token may go to the application on a kept connection.
# That is faster, and can lose a use when the application reloads.
# reuse_connections: false

# The Host that the application gets: keep for the client's, or upstream for its own name.
# upstream_host: keep

# How many connections each listener serves at once. Further ones wait.
# With auto that is 1024, and for the proxy as many as its memory allows.
max_connections: auto

# How long a client's connection may stand idle. It must be longer than your gateway keeps one.
idle_timeout: 120s

# The folder for oncegate's own files. It must outlast the process.
state_dir: oncegate-data

# Turns /admin/ on. Use 16 or more random characters, or put them in a file.
admin_token: ''
# admin_token_file: /run/secrets/oncegate-admin

# One of debug, info, warn and error. No level logs a token or a secret.
log_level: info

# Either text or json.
log_format: text

# A file, or stdout, for one line of JSON about each guarded request and each admin action.
# It holds personal data, and never a token. SIGHUP opens it again, and oncegate report reads it.
# audit_log: /var/log/oncegate/audit.jsonl

## The tokens

# The library that signs them. One of django, itsdangerous, jwt, laravel and rails.
# Or opaque, for a token that only the application can judge. That needs no secret.
# With the proxy, idempotency-key guards the calls of an API, and webhook the deliveries of a sender.
format: django

# The key that the application signs with (Django's SECRET_KEY). Keep it in single quotes.
secret: ''

# Or a file that holds it. Its final line break is not part of the secret.
# secret_file: /run/secrets/django

# Older secrets, which still verify and never sign.
fallback_secrets: []

# Or a file that holds one on each line.
# fallback_secrets_file: /run/secrets/django-older

# The salt that the application signs with. Give each purpose its own.
# Unset, the library's default salts all verify.
# salt: password-reset

# One of sha1, sha256, sha384 and sha512, with the library's default.
# A JWT needs its name here, such as HS256, RS256, ES256 or EdDSA.
# algorithm: sha256

# What stands between the parts of a token.
# separator: ':'

# For itsdangerous. One of django-concat, concat, hmac and none. For Rails, pbkdf2-sha256 or pbkdf2-sha1.
# key_derivation: django-concat

# For a JWT that is signed with a private key. It is PEM or a JWK set, and replaces secret.
# public_key_file: /etc/oncegate/issuer.pem

# Or the URL of its issuer's JWK set, which is fetched again when the keys change.
# jwks_url: https://example.com/.well-known/jwks.json

# For Laravel, the scheme and host that it signs. Unset, its URLs are signed as relative.
# base_url: https://example.com

# For Laravel, parameters that others may add to a link. They are left out of its signature.
# ignore_params: ['utm_*', fbclid]

# For Rails, the purpose that a token must have.
# purpose: user/login

# What a JWT must have as iss, and in aud.
# issuer: https://example.com
# audience: password-reset

# Use json for signing.dumps and sign_object, and text for TimestampSigner.sign.
payload: json

# With payload, Django or itsdangerous tokens that differ only in their date count as one. It needs release_on: [always].
id_from: token

# For opaque, a regular expression for the whole token. It must allow only one spelling of each.
# token_pattern: '[0-9a-f]{64}'

# For webhook, the service that signs. One of standard, stripe, github, shopify and slack.
# sender: stripe

# How long a token is valid, as 90s, 10m, 2h, 3d, or a bare number of seconds.
# For opaque, idempotency-key (24h) and webhook (4d), it is how long a use is remembered.
# max_age: 30m

# How far the clocks of the application and the sidecars may disagree. It never lengthens max_age.
clock_skew: 2s

# The payload field that says whose token it is. For a JWT the default is sub.
# If the payload is a list, give the item's number, from 0.
# subject_field: user_id

## The links

# With false, the policy is on trial and protects nothing: the proxy and forward auth let every request through.
# The audit log then shows what would have been refused. docs/guides/trial.md has the steps.
enforce: true

# Where a token is required. {name} is one segment, and {name...} is the rest.
# If there is only one policy and it has no paths, it guards every path.
# paths: [/reset/, '/files/{name...}']

# Paths inside those that need no token, written exactly. {name} is one plain segment.
# except_paths: [/files/terms.pdf]

# Where a client's request carries the token. The first match wins. The places are query:NAME,
# header:NAME, cookie:NAME, bearer, a pattern such as 'path:/reset/{token}/', and with the proxy body:NAME.
token_from: ['query:token', bearer]

# For idempotency-key, the places that together say who calls, written as in token_from. Or none.
# caller_from: ['header:Authorization']

# For opaque and idempotency-key. With pass, which is the default for a key,
# a request that has no token goes to the application unguarded.
# on_missing: refuse

# The most of a body that the proxy reads before it decides. A larger one streams, unless the token is in it.
# For idempotency-key and webhook it is 25MiB, and a larger body is refused.
# max_body: 1MiB

# Other origins whose scripts may read oncegate's refusals.
# allow_origins: [https://app.example.com]

# When a gateway or the proxy spends it. With confirm, a page with a button comes first.
# With submit, GET and HEAD pass unspent, and other methods spend.
spend_on: request

# With pass, a HEAD request reaches the application and spends nothing.
on_head: refuse

# The application's answers that undo a use: a status, a class such as 5xx, redirect, redirect:PATH or asked.
# Or always, for one request at a time, where the application keeps its own record of what is used.
# A wrong one weakens the promise, since a view may have acted before its 500. Read docs/reference/releasing.md first.
# release_on: [asked]

# How often one token can be released. After that it stays spent.
# max_releases: 10

# In the proxy: how long a repeat waits for a use that is still running,
# and for how long, and up to what size, an answer is kept for the browser that missed it.
# max_wait: 10s
# keep_answer: 30s
# max_answer: 1MiB

# How many times a token passes.
max_uses: 1

# Repeats within this time of the first use pass too, and are not counted.
reuse_window: 0

# Payload fields that must equal the request's path and method.
# path_field: path
# method_field: method

# Where a person gets a new link. The refusal pages link to it.
# help_url: /forgot/

# A folder of templates that replace the built-in pages.
# pages_dir: /etc/oncegate/pages

## The store

# Where uses are recorded. Unset, it is SQLite in state_dir, which serves one machine.
# store: redis://localhost:6379/0

# The authority that signed the store's certificate, for TLS. Unset, the system's roots apply.
# store_ca_file: /etc/oncegate/ca.pem

# About the most that one sidecar keeps in the store for the policy. Past it, new uses get a 503.
# It is 64MiB for opaque, and 1GiB for idempotency-key and webhook. No other format has it.
# max_stored: 64MiB

# The longest that a request waits for the store before it is refused with a 503.
store_timeout: 1s

# What every Redis key starts with. With ':1:used_token:', Django's cache sees the same markers.
# key_prefix: 'used_token:'

# After the store loses data, older tokens may have been spent. With allow they pass all the same.
# For opaque and idempotency-key the default is allow, and refuse stops the policy for max_age.
# on_loss: refuse

# Whether an empty store is a new one, unless state_dir says otherwise.
# Set it to false where state_dir does not last.
# trust_empty_store: true

# With registry, the payload is a nonce that must be an unused row of a table. It needs SQLite or PostgreSQL.
mode: blacklist

# The application's own table of nonces, for registry mode. Unset, oncegate keeps one.
# registry_table: links_onetimetoken

# How long SQLite or PostgreSQL keeps the record of a use after its token expires.
# history: 30d

## Several kinds of token

# With this key, only the named policies exist. Each inherits the token and store settings above.
# policies:
#   download: {salt: download, max_age: 10m}
#   reset: {salt: reset, max_age: 30m}
