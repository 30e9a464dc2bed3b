FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/oncegate . \
    && mkdir /out/state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/oncegate /oncegate
COPY --from=build --chown=65532:65532 /out/state /var/lib/oncegate
USER 65532:65532
WORKDIR /var/lib/oncegate
# There is no /tmp, and SQLite and --dev each need a place for temporary files.
ENV ONCEGATE_LISTEN=0.0.0.0:9180 ONCEGATE_STATE_DIR=/var/lib/oncegate TMPDIR=/var/lib/oncegate
VOLUME /var/lib/oncegate
EXPOSE 9180
HEALTHCHECK --interval=10s --timeout=5s CMD ["/oncegate", "healthcheck"]
ENTRYPOINT ["/oncegate"]
CMD ["serve"]
