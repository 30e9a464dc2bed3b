# Webhooks from Stripe, GitHub, Shopify, Slack, or a sender of Standard Webhooks such as Svix.
#
# It adds: an event never reaches the application again after a 2xx, and its deliveries come one at a time.
# It changes: a delivery with a wrong or stale signature gets oncegate's 401.
# The receiver must not answer 2xx before its handler has succeeded. See docs/guides/webhook.md.
policies:
  hooks:
    format: webhook
    # Edit this to stripe, github, shopify, slack or standard. Each sender needs a policy of its own.
    sender: stripe
    # Edit this to a file with the signing secret that the sender shows for this endpoint.
    secret_file: /run/secrets/webhook
    # Edit this to the path to which the sender delivers.
    paths: [/hooks/stripe/]
