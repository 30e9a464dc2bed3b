package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
)

// explainFault quotes only errors that cannot hold text of the request or the answer, either of which may have a token.
func explainFault(err error) (status int, cause string) {
	network, isNetwork := errors.AsType[*net.OpError](err)
	certificate, isCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, isNotTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case isNetwork && network.Op == "read" && network.Timeout():
		return http.StatusGatewayTimeout, "it took too long"
	case isNetwork:
		return http.StatusBadGateway, network.Error()
	case isCertificate:
		return http.StatusBadGateway, certificate.Error()
	case isNotTLS:
		return http.StatusBadGateway, "it does not speak TLS, so upstream must start with http://"
	case errors.Is(err, context.DeadlineExceeded):
		return http.StatusGatewayTimeout, "it took too long"
	}
	return http.StatusBadGateway, "the connection broke, or the answer was not valid HTTP"
}
