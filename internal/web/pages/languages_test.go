package pages

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

func TestEachLanguageTranslatesAllThatEnglishHas(t *testing.T) {
	expect.Equal(t, "languages", strings.Join(languageCodes(), " "), "de en es fr it pt")
	source := languages[english]
	for code, own := range languages {
		if code == english {
			continue
		}
		translated := func(what, text, original string) {
			if (text == "") != (original == "") || text != "" && text == original {
				t.Errorf("%s has %q for %s, which is %q in English", code, text, what, original)
			}
		}
		translated("help", own.Help, source.Help)
		translated("reference", own.Reference, source.Reference)
		names := func(of translation) string { return strings.Join(slices.Sorted(maps.Keys(of.Pages)), " ") }
		expect.Equal(t, code+": pages", names(own), names(source))
		for name, words := range source.Pages {
			for field, original := range reflect.ValueOf(words).Fields() {
				translated(name+"."+field.Name, reflect.ValueOf(own.Pages[name]).FieldByIndex(field.Index).String(), original.String())
			}
		}
		label, _, _ := strings.Cut(string(expect.Must(languageFiles.ReadFile("languages/"+code+".yaml"))), "\n")
		expect.In(t, label, "Translated by a model")
	}
}

func TestAClientGetsTheFirstOfItsLanguagesThatWeHave(t *testing.T) {
	for accept, want := range map[string]string{
		"de-CH, fr;q=0.9": "de", "en;q=0.5, es-419": "es", "pt-PT": "pt", "PT-br": "pt", "nl, it;q=0.1": "it",
		"de;q=0, fr": "fr", "nl": "en", "*": "en", "": "en", "../de": "en",
	} {
		expect.Equal(t, accept, pick(accept), want)
	}
}
