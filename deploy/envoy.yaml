# Guards the application at 127.0.0.1:8000 with oncegate's policy "default".
# THIS FILE HAS NOT BEEN RUN: see docs/reference/gateways.md.
#
#   envoy -c envoy.yaml
#
# It has no access_log, retry_policy or cache filter. Each would log the token or use it twice.
static_resources:
  listeners:
    - name: web
      address:
        socket_address: {address: 0.0.0.0, port_value: 8080}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                use_remote_address: true  # so that X-Forwarded-Proto is Envoy's, not the client's
                common_http_protocol_options:
                  # WSGI servers would read a client's X_Token_Subject as X-Token-Subject.
                  headers_with_underscores_action: DROP_HEADER
                upgrade_configs: [{upgrade_type: websocket}]
                route_config:
                  virtual_hosts:
                    - name: application
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: application, timeout: 0s}  # the default of 15s would cut off a download
                      response_headers_to_remove: [x-token-receipt, x-token-release]
                      response_headers_to_add:
                        - header: {key: Referrer-Policy, value: same-origin}
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                        - header: {key: Cache-Control, value: no-store}
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                http_filters:
                  # Removes a client's X-Token- headers, and aliases such as X.Token.Subject, which CGI and PHP read as the same.
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          function envoy_on_request(handle)
                            local forged = {}
                            for name, _ in pairs(handle:headers()) do
                              if name:lower():find("^x%Wtoken%W") then table.insert(forged, name) end
                            end
                            for _, name in ipairs(forged) do handle:headers():remove(name) end
                          end
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Envoy sends only these, and Authorization. Add any header that token_from names.
                      allowed_headers:
                        patterns:
                          - exact: accept
                          - exact: accept-language
                          - exact: content-type
                          - exact: cookie
                          - exact: user-agent
                          - exact: x-forwarded-proto
                          - exact: x-forwarded-for
                          - exact: traceparent
                          - exact: sec-purpose
                          - exact: x-sec-purpose
                          - exact: next-router-prefetch
                          - exact: hx-preloaded
                          - exact: origin
                          - exact: access-control-request-method
                          - exact: purpose
                          - exact: x-purpose
                          - exact: x-moz
                      http_service:
                        server_uri:
                          uri: http://127.0.0.1:9180
                          cluster: oncegate
                          timeout: 3s  # above store_timeout, or a token is spent and its answer dropped
                        path_prefix: /auth/envoy/default
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - {prefix: x-token-, ignore_case: true}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: oncegate
      connect_timeout: 1s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}  # below oncegate's 120 s
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: oncegate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9180}
    - name: application
      connect_timeout: 1s
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}
