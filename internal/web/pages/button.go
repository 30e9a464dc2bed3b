package pages

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html"
)

// buttonScript is added to every page that has the button. After a click the button says that it is working, and
// ignores further clicks. A second one would make the browser drop the answer to the first, which forward auth never
// keeps, and the proxy only up to max_answer. The button comes back after Stop, after Back, and after 30 seconds.
//
//go:embed button.js
var buttonScript string

// buttonScriptSource lets that script through the content security policy.
var buttonScriptSource = func() string {
	sum := sha256.Sum256([]byte(buttonScript))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}()

func buttonScriptFor(page Page) string {
	return `<script data-working="` + html.EscapeString(page.Working) + `">` + buttonScript + "</script>\n"
}
