package client

import (
	"net/http"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

func TestWhichRequestsSayThatNoPersonMadeThem(t *testing.T) {
	for _, c := range []struct {
		header  string
		isProbe bool
	}{
		{"Sec-Purpose: prefetch;prerender", true},
		{"X-Sec-Purpose: prefetch", true},
		{"Next-Router-Prefetch: 1", true},
		{"Hx-Preloaded: true", true},
		{"User-Agent: WhatsApp", true},
		{"Purpose: prefetch", true},
		{"X-Moz: prefetch", true},
		{"X-Purpose: preview", true},
		{"User-Agent: Slackbot-LinkExpanding 1.0 (+https://api.slack.com/robots)", true},
		{"User-Agent: Mozilla/4.0 (compatible; ms-office; MSOffice 16)", true},
		{"User-Agent: Microsoft Office Excel 2014 (16.0.10730) Windows NT 10.0", true},
		{"User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)", true},
		{"User-Agent: Mozilla/5.0 (KHTML, like Gecko; compatible; Checker/1.0; +https://example.com/about)", true},
		{"User-Agent: curl/8.5.0", false},
		{"User-Agent: aria2/1.36.0", false},
		{"User-Agent: PaymentBot/1.0 (+https://example.com)", false},
		{"User-Agent: Mozilla/5.0 (Linux; Android 10; CUBOT X30) Chrome/120 Mobile Viber/20 Outlook-Android/2.0", false},
		{"User-Agent: Mozilla/5.0 (compatible; MSIE 10.0; Windows NT 6.1; Trident/6.0)", false},
		{"User-Agent: WhatsApp/2.23.20.0 A", true},
		{"User-Agent: TelegramBot (like TwitterBot)", true},
		{"User-Agent: Mozilla/5.0 (iPhone) Mobile/15E148 [FBAN/FBIOS;FBAV/440.0] WhatsApp/2.24", false},
		{"User-Agent: Mozilla/5.0 Slack/4.36.140 Chrome/120 Telegram-Android/10.6 [LinkedInApp]", false},
	} {
		name, value, _ := strings.Cut(c.header, ": ")
		expect.Equal(t, c.header, DeclaresProbe(http.Header{name: {value}}), c.isProbe)
	}
}
