// Package pages shows a refusal to a person.
package pages

import (
	_ "embed"
	"html/template"
	"net/http"
)

//go:embed refusal.html
var source string

var refusal = template.Must(template.New("refusal").Parse(source))

// Refusal writes a page that loads nothing and cannot be framed.
func Refusal(w http.ResponseWriter, status int, result, message string) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = refusal.Execute(w, map[string]string{"Result": result, "Message": message}) // fails only when the client has gone
}
