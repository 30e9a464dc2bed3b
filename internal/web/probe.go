package web

import (
	"net/http"
	"strings"
)

// What the agents that build a chat's link preview call themselves. None of these is in the
// User-Agent of the same service's in-app browser, which has a person behind it.
var previewAgents = []string{
	"Slackbot", "Slack-ImgProxy", "facebookexternalhit", "Facebot", "Twitterbot", "TelegramBot", "Discordbot",
	"LinkedInBot", "SkypeUriPreview", "MicrosoftPreview", "BingPreview", "Mattermost-Bot", "ZulipURLPreview",
	"Google-PageRenderer", "Snap URL Preview", "kakaotalk-scrap", "Pinterestbot", "redditbot", "Bluesky Cardyb",
	"Mastodon/", "Synapse (bot", "vkShare", "Iframely", "Embedly",
}

// declaresProbe reports a request that says that no person asked for it: a prefetch or a preview.
func declaresProbe(header http.Header) bool {
	for _, name := range []string{"Sec-Purpose", "Purpose", "X-Moz", "X-Purpose"} {
		for _, value := range header[name] {
			if value = strings.ToLower(value); strings.Contains(value, "prefetch") || strings.Contains(value, "preview") {
				return true
			}
		}
	}
	agent := header.Get("User-Agent")
	for _, name := range previewAgents {
		if strings.Contains(agent, name) {
			return true
		}
	}
	return strings.HasPrefix(agent, "WhatsApp/") // its browser has the word further on
}

func neverSpends(method string) bool {
	return method == http.MethodHead || method == http.MethodOptions
}
