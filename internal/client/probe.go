package client

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// What the programs that fetch a link before its owner does call themselves: chats that build a preview, and mail
// scanners. None of these is in the User-Agent of the same service's in-app browser, which has a person behind it.
var previewAgents = []string{
	"Slackbot", "Slack-ImgProxy", "facebookexternalhit", "Facebot", "meta-external", "Twitterbot",
	"TelegramBot", "Discordbot", "LinkedInBot", "SkypeUriPreview", "MicrosoftPreview", "BingPreview",
	"Mattermost-Bot", "ZulipURLPreview", "Google-PageRenderer", "Snap URL Preview", "kakaotalk-scrap",
	"Pinterestbot", "redditbot", "Bluesky Cardyb", "Mastodon/", "Synapse (bot", "vkShare", "Iframely",
	"Embedly", "GroupMeBot", "KeybaseBot", "SummalyBot", "DingTalkBot", "Discourse Forum Onebox",
	"Valve/Steam HTTP", "LinkPreview", "Link Preview", "URLPreview", "Web Preview", "PreviewBot", "Unfurl",
	"GoogleImageProxy", "YahooMailProxy", "FastmailUA", "Google-Safety", "Google-Read-Aloud",
	"Barracuda Sentinel", "virustotal", "TwinWaveScanner",
}

// Word, Excel and Outlook fetch a link that is clicked, to see if it is a document.
// They hand it to the browser only if it is a web page.
var officeAgents = []string{
	"ms-office", "Microsoft Office", "Microsoft Outlook", "MacOutlook/", ") Word/", ") Excel/",
	") PowerPoint/", "LibreOffice",
}

// By convention a crawler calls itself compatible, and names a bot or a page about itself. A
// script or a download manager seldom does both. A name that merely ends with "bot" is not
// enough, since that may be the client for which a token was made.
var crawlerAgent = regexp.MustCompile(`(?i)\bcompatible; ?[^)]*(bot\b|crawler|spider|https?://)`)

func containsAny(agent string, names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return strings.Contains(agent, name) })
}

// agentOf leaves out the end of a User-Agent that is longer than any real one, so that the searches stay short.
func agentOf(header http.Header) string {
	agent := header.Get("User-Agent")
	return agent[:min(len(agent), 512)]
}

// IsOffice reports a request that comes from an office suite.
func IsOffice(header http.Header) bool { return containsAny(agentOf(header), officeAgents) }

// DeclaresProbe reports a request that says that no person asked for it: a prefetch or a preview.
func DeclaresProbe(header http.Header) bool {
	return declaresPurpose(header) || isProbingAgent(agentOf(header))
}

func declaresPurpose(header http.Header) bool {
	// Next.js and htmx have a header for nothing else.
	if header["Next-Router-Prefetch"] != nil || header["Hx-Preloaded"] != nil {
		return true
	}
	for _, name := range []string{"Sec-Purpose", "X-Sec-Purpose", "Purpose", "X-Moz", "X-Purpose"} {
		for _, value := range header[name] {
			value = strings.ToLower(value)
			if strings.Contains(value, "prefetch") || strings.Contains(value, "preview") {
				return true
			}
		}
	}
	return false
}

func isProbingAgent(agent string) bool {
	switch {
	case agent == "":
		return false
	case containsAny(agent, previewAgents), containsAny(agent, officeAgents):
		return true
	case strings.HasPrefix(agent, "WhatsApp"), strings.HasPrefix(agent, "Viber"):
		return true // Signal calls itself WhatsApp too. The browsers inside these apps have the word further on.
	}
	// The plain search spares most requests the regular expression.
	return strings.Contains(agent, "ompatible;") && crawlerAgent.MatchString(agent)
}

// OnlyAsks reports a method that asks about a resource, and never uses it.
func OnlyAsks(method string) bool {
	return method == http.MethodHead || method == http.MethodOptions
}

// ChangesNothing reports a method that an API must let a client repeat freely.
func ChangesNothing(method string) bool { return method == http.MethodGet || OnlyAsks(method) }

// IsPreflight reports that a browser asks whether a script of another origin may send a request.
func IsPreflight(r Request) bool {
	return r.Method == http.MethodOptions &&
		r.Header.Get("Origin") != "" &&
		r.Header.Get("Access-Control-Request-Method") != ""
}
