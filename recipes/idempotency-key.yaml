# An API whose clients retry with the header Idempotency-Key.
#
# It adds: a call runs at most once for its key, and a retry gets the first answer.
# It changes: a retry gets 409 while the first call runs, and a key that comes with another request gets 422.
# A call with no key reaches the application as before. See docs/guides/payment-api.md.
policies:
  api:
    format: idempotency-key
    # Edit these to the paths of the API.
    paths: ['/api/v1/{rest...}']
    # Edit this to where a call shows who makes it. It must be the same in a call and in its retry.
    caller_from: ['header:Authorization']
    # Edit this if a view can act and then give one of these answers. After them, a retry runs again.
    release_on: [401, 403, 404, 405, 429]
