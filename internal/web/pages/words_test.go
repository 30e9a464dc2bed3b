package pages

import (
	"testing"

	"oncegate/internal/expect"
)

func TestEachLanguageOffersTheSameWaysOn(t *testing.T) {
	offers := func(w Words) [4]bool { return [4]bool{w.Title != "", w.Working != "", w.Retry != "", w.Onward != ""} }
	for name, english := range words["en"] {
		expect.Equal(t, name, offers(words["fr"][name]), offers(english))
	}
}
