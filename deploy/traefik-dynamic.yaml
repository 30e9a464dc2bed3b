# Puts oncegate in front of the whole site at 127.0.0.1:8000. oncegate's own file says which paths are guarded.
#
#   traefik --entryPoints.web.address=:8080 --providers.file.filename=traefik-dynamic.yaml
#
# It needs Traefik 3.6.9 or later. An older one answers 404 to everything, until you remove what it lacks:
# maxResponseBodySize; before 3.6 also the routers with parentRefs; before 3.4 also statusRewrites; before 3.3 also
# observability and preserveLocationHeader. docs/reference/gateways.md says how and at what cost, and what is safe to change.
http:
  routers:
    site:
      entryPoints: [web]
      rule: PathPrefix(`/`)
      # Add no retry middleware: a second try would be a replay, or a second use.
      middlewares: [oncegate-private, oncegate-office, oncegate]
      # Both would record the URL, and so the token.
      observability:
        accessLogs: false
        tracing: false
    # The other routers take a request on from "site". After an upgrade to h2c, further requests would not be checked.
    no-h2c:
      parentRefs: [site]
      rule: HeaderRegexp(`Upgrade`, `(?i)h2`)
      priority: 3
      middlewares: [oncegate-no-upgrade, oncegate-headers]
      service: application
    # An unguarded page keeps its own headers.
    unguarded:
      parentRefs: [site]
      rule: Header(`X-Token-Result`, `unguarded`)
      priority: 2
      service: application
    guarded:
      parentRefs: [site]
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [oncegate-headers]
      service: application

  middlewares:
    oncegate:
      forwardAuth:
        address: http://127.0.0.1:9180/site/traefik?office=470
        # With true, a client would write X-Forwarded-Uri and X-Forwarded-Method itself.
        trustForwardHeader: false
        # Also removes aliases such as X_Token_Subject and X.Token.Subject, which WSGI, CGI or PHP read as the same header.
        authResponseHeadersRegex: (?i)^X[^a-z0-9]Token[^a-z0-9]
        preserveLocationHeader: true
        maxResponseBodySize: 1048576
    # Word and Excel fetch a link first, and open the browser only after a 200. They never reach the application.
    oncegate-office:
      errors:
        status: ["470"]
        statusRewrites: {"470": 200}
        service: oncegate
        query: /page/office
    # An empty value removes a header.
    oncegate-private:
      headers:
        # With these, a client could make the application route on another path than the one that was checked.
        customRequestHeaders:
          SCRIPT_NAME: ""
          PATH_INFO: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""
          X-Script-Name: ""
          X-Forwarded-Prefix: ""
        # These two must not reach the client.
        customResponseHeaders:
          X-Token-Receipt: ""
          X-Token-Release: ""
    oncegate-no-upgrade:
      headers:
        customRequestHeaders:
          Upgrade: ""
    # A guarded page is never cached, and tells no other site its URL.
    oncegate-headers:
      headers:
        customResponseHeaders:
          Referrer-Policy: same-origin
          Cache-Control: no-store
          CDN-Cache-Control: ""
          Surrogate-Control: ""
          X-Accel-Expires: ""

  services:
    oncegate:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9180
    application:
      loadBalancer:
        serversTransport: no-retry
        servers:
          - url: http://127.0.0.1:8000

  serversTransports:
    # Traefik sends a GET again when a kept connection breaks, so it keeps none.
    no-retry:
      maxIdleConnsPerHost: -1
