# The Debian package. .ci/release gives nfpm the variables, and runs it in a folder that holds these files.
name: oncegate
version: ${DEB_VERSION}
version_schema: none
arch: ${DEB_ARCH}
section: web
maintainer: The oncegate project
description: |-
  sidecar that makes links, API calls and webhooks act once
  oncegate lets the first use of a link's token, an idempotency key or a
  webhook's event through to a web application, and stops the repeats. It works
  as a proxy, or beside nginx, Traefik or Caddy, and records each use in SQLite,
  Redis or PostgreSQL.
depends: [passwd, procps]  # for useradd, and for the pkill that follows a rotation
recommends: [ca-certificates, logrotate]
umask: 0o022
contents:
  - {src: oncegate, dst: /usr/bin/oncegate, file_info: {mode: 0o755}}
  - {src: oncegate.service, dst: /usr/lib/systemd/system/oncegate.service}
  - {src: config.yaml, dst: /etc/oncegate/config.yaml, type: config|noreplace}
  - {src: manual/deploy/oncegate.logrotate, dst: /etc/logrotate.d/oncegate, type: config|noreplace}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/oncegate}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_oncegate}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/oncegate.fish}
  - {src: oncegate.1.gz, dst: /usr/share/man/man1/oncegate.1.gz}
  - {src: manual, dst: /usr/share/doc/oncegate, type: tree}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
