package cli

// This file tells which recipes a link may belong to. It goes by their settings alone.

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/locate"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/recipes"
)

func policiesOf(recipe recipes.Recipe) []*settings.Policy { return settings.Outline(recipe.Text) }

// takesAnyPage reports a policy whose token is only ever posted, and has no signature.
// Its link leads to a page of the site's own, so it is known only by the look of one of its pieces.
func takesAnyPage(p *settings.Policy) bool { return p.IsOpaque && p.HasOnlyBodySources() }

// showRecipes says nothing if one of the site's own policies surely takes the link.
func showRecipes(link string, own []*settings.Policy) {
	takesIt := func(p *settings.Policy) bool {
		return accepts(p, link) && !takesAnyPage(p) || p.IsOpaque && listsPathOf(p, link)
	}
	if slices.ContainsFunc(own, takesIt) {
		return
	}
	mayBePosted := func(p *settings.Policy) bool { return takesAnyPage(p) && wellFormedPiece(p, link) != "" }
	names := recipesWith(func(p *settings.Policy) bool { return hasPathAndTokenOf(p, link) })
	if names == nil && isLink(link) && !slices.ContainsFunc(own, mayBePosted) {
		names = recipesWith(mayBePosted)
	}
	for _, name := range names {
		show("recipe", "it looks like a link of "+name+"; compare oncegate init "+name)
	}
}

func recipesWith(fits func(*settings.Policy) bool) (names []string) {
	for _, recipe := range recipes.All() {
		if slices.ContainsFunc(policiesOf(recipe), fits) {
			names = append(names, recipe.Name)
		}
	}
	return names
}

// piecesOf cuts up the fragment too, where a single-page application may have its routes.
func piecesOf(link string) []string {
	return strings.FieldsFunc(link, func(c rune) bool { return strings.ContainsRune("/?#&="+aroundLink, c) })
}

func wellFormedPiece(p *settings.Policy, link string) string {
	for _, piece := range slices.Backward(piecesOf(link)) {
		if isWellFormed(p, signing.Unescape(piece)) {
			return signing.Unescape(piece)
		}
	}
	return ""
}

func hasPathAndTokenOf(p *settings.Policy, link string) bool {
	path, query, _ := strings.Cut(uriOf(link), "?")
	for _, pattern := range p.Paths {
		for _, moved := range pattern.Remounted(path) {
			request := client.Request{Method: http.MethodGet, URI: moved + "?" + query}
			if isWellFormed(p, locate.NewSite(&p.Rules).Find(request, &p.Rules).Token) {
				return true
			}
		}
	}
	return false
}

func isWellFormed(p *settings.Policy, token string) bool {
	_, err := signing.Read(p.Format, token, client.Request{})
	return err == nil || errors.Is(err, signing.ErrBadSignature) && signing.HasSignature(p.Format, token)
}
