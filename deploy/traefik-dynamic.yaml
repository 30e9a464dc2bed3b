# Guards the application at 127.0.0.1:8000 with oncegate's policy "default".
#
#   traefik --entryPoints.web.address=:8080 --providers.file.filename=traefik-dynamic.yaml
#
# It needs Traefik 3.6.9 or later. An older one answers 404 to everything, until you remove the options that it lacks:
# maxResponseBodySize; before 3.3 also observability and preserveLocationHeader. docs/gateways.md says what that costs,
# and what is safe to change.
http:
  routers:
    guarded:
      entryPoints: [web]
      rule: PathPrefix(`/`)
      # Add no retry middleware: a second try would be a replay, or a second use.
      middlewares: [oncegate-headers, oncegate]
      service: application
      # Both would record the URL, and so the token.
      observability:
        accessLogs: false
        tracing: false

  middlewares:
    oncegate:
      forwardAuth:
        address: http://127.0.0.1:9180/auth/traefik/default
        # With true, a client would write X-Forwarded-Uri and X-Forwarded-Method itself.
        trustForwardHeader: false
        # Also removes aliases such as X_Token_Subject and X.Token.Subject, which WSGI, CGI or PHP read as the same header.
        authResponseHeadersRegex: (?i)^X[^a-z0-9]Token[^a-z0-9]
        preserveLocationHeader: true
        maxResponseBodySize: 1048576
    oncegate-headers:
      headers:
        customResponseHeaders:
          Referrer-Policy: no-referrer
          Cache-Control: no-store

  services:
    application:
      loadBalancer:
        serversTransport: no-retry
        servers:
          - url: http://127.0.0.1:8000

  serversTransports:
    # Traefik sends a GET again when a kept connection breaks, so it keeps none.
    no-retry:
      maxIdleConnsPerHost: -1
