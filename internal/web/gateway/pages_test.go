package gateway

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"oncegate/internal/advice"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/web/pages"
)

// page is what nginx's client gets for a refusal.
func page(p *settings.Policy, refusal, language string) (string, http.Header) {
	r := request("GET /page/nginx/default?<script>", "X-Token-Result: "+refusal, "Accept: text/html", "Accept-Language: "+language)
	w := httptest.NewRecorder()
	New(&fixedGate{}, &advice.Log{}).NginxPage(w, r, p)
	return w.Body.String(), w.Header()
}

func TestEachRefusalHasAPageOfItsOwnInEachLanguage(t *testing.T) {
	titles := map[string]bool{}
	for r := range result.Count {
		for accept, lang := range map[string]string{"nl, fr-CA;q=0.8, en;q=0.5": "fr", "<script>": "en", "de": "de", "es": "es", "it": "it", "pt-BR": "pt"} {
			if !r.HasPage() {
				continue
			}
			body, header := page(plainPolicy, r.String(), accept)
			match := regexp.MustCompile(`(?s)<html lang="` + lang + `">.*<style nonce="(\w+)">.*<h1>(.+)</h1>\n<p>\S.+</p>`).FindStringSubmatch(body)
			if match == nil || titles[match[2]] || strings.Contains(body, "<script") != (r == result.Confirm) || strings.Contains(body, "//") {
				t.Fatalf("%s in %s:\n%s", r, lang, body)
			}
			titles[match[2]] = true
			expect.In(t, header.Get("Content-Security-Policy"), "default-src 'none'", "'nonce-"+match[1]+"'", "frame-ancestors 'none'")
		}
	}
}

func TestAnOperatorsTemplatesReplaceTheBuiltInOne(t *testing.T) {
	folder := t.TempDir()
	for name, text := range map[string]string{"refusal.html": "any {{.Result}}: {{.Title}}", "expired.fr.html": "trop tard", "notes.txt": "{{"} {
		expect.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	}
	own := &settings.Policy{Pages: expect.Must(pages.Load(folder))}
	for asked, want := range map[[2]string]string{{"expired", "fr"}: "trop tard", {"expired", "en"}: "any expired: This link has expired", {"confirm", "en"}: "<button"} {
		body, _ := page(own, asked[0], asked[1])
		expect.In(t, body, want)
	}
}
