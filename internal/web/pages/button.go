package pages

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html"
	"time"
)

// buttonScript is added to every page that has the button. After a click the button says that it is working, and
// ignores further clicks for a while. It comes back after Stop, after Back, and after 30 seconds.
// A second click ends the first one's navigation as Stop does, so the start of its own shows the work again.
//
//go:embed button.js
var buttonScript string

// buttonScriptSource lets that script through the content security policy.
var buttonScriptSource = func() string {
	sum := sha256.Sum256([]byte(buttonScript))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}()

func buttonScriptFor(page Page) string {
	// A second click makes the browser drop the request that spends the token. Unless the proxy keeps
	// that request's answer, the person would then be told "already used" in its place.
	pause := 30 * time.Second
	if page.RepeatIsServed {
		pause = time.Second
	}
	return fmt.Sprintf("<script data-working=\"%s\" data-pause=\"%d\">%s</script>\n",
		html.EscapeString(page.Working), pause.Milliseconds(), buttonScript)
}
