package pages

import "golang.org/x/text/language"

// Words say what happened, and what to do next.
type Words struct {
	Title, Explanation, Advice string
	Button, Working            string // the button's label, before and after a click
	Retry, Onward              string // the texts of a link to the page's own address, and of one to the site's home
}

const (
	askAgain  = "Go back to the site and ask for a new link."
	copyWhole = "Copy the whole link from the message into your browser’s address bar. " +
		"If that does not help, ask for a new link."
	redemandez = "Retournez sur le site et demandez un nouveau lien."
	copiezTout = "Copiez le lien en entier depuis le message dans la barre d’adresse de votre navigateur. " +
		"Si cela ne suffit pas, demandez un nouveau lien."

	goOn        = "Go on to the site"
	tryAgain    = "Try again"
	allerAuSite = "Aller sur le site"
	reessayer   = "Réessayer"
)

var helpText = map[string]string{"en": "Get a new link", "fr": "Obtenir un nouveau lien"}

var referenceText = map[string]string{"en": "Reference for support:", "fr": "Référence pour l’assistance\u00a0:"}

// words has each page, by language.
var words = map[string]map[string]Words{
	"en": {
		"confirm": {
			Title:       "Ready to continue?",
			Explanation: "This link has limited use. The button keeps mail scanners from using it up before you do.",
			Advice:      "If this page comes back, allow cookies for this site.",
			Button:      "Continue",
			Working:     "Working…",
		},
		"missing": {
			Title:       "This link is incomplete",
			Explanation: "The part that identifies your request is missing.",
			Advice:      copyWhole,
		},
		"malformed": {
			Title:       "This link is damaged",
			Explanation: "It may have been cut short or changed on its way to you.",
			Advice:      copyWhole,
		},
		"bad_signature": {
			Title:       "This link is not valid",
			Explanation: "It may have been cut short or changed on its way to you.",
			Advice:      copyWhole,
		},
		"bad_payload": {
			Title:       "This link does not work here",
			Explanation: "It is genuine, but it was made for something else.",
			Advice:      askAgain,
		},
		"too_large": {
			Title:       "This link is too long",
			Explanation: "It holds more than this site can take.",
			Advice:      "Ask for a new link. If that one fails too, tell the site’s support.",
		},
		"expired": {
			Title:       "This link has expired",
			Explanation: "For your safety, it worked only for a limited time.",
			Advice:      askAgain,
		},
		"not_yet_valid": {
			Title:       "This link is not valid yet",
			Explanation: "It is dated a little ahead of this site’s clock.",
			Advice:      "Wait a minute, then open it again.",
		},
		"replayed": {
			Title:       "This link has already been used",
			Explanation: "If you have just used it yourself, it has probably worked: look on the site.",
			Advice: "If you still need it, ask for a new link. " +
				"If it was not you who used it, tell the site’s support.",
			Onward: goOn,
		},
		Worked: {
			Title:       "This link has worked in this browser",
			Explanation: "It works only once, so nothing was sent to the site this time.",
			Advice: "You can go on. If the site turned down what you sent, or you need the link again, " +
				"ask for a new one.",
			Onward: goOn,
		},
		UsedHere: {
			Title:       "This link was used in this browser",
			Explanation: "The site reported a problem, or its answer never reached you. The link cannot be used again.",
			Advice:      "Look on the site to see whether it worked. If it did not, ask for a new link.",
			Onward:      goOn,
		},
		TooManyTries: {
			Title:       "There have been too many tries with this link",
			Explanation: "The site turned each of them down. For your safety, the link no longer works.",
			Advice:      askAgain,
			Onward:      goOn,
		},
		InProgress: {
			Title:       "The site is still working on this link",
			Explanation: "An earlier request with it has not finished yet.",
			Advice:      "Wait a moment, then try again.",
			Retry:       tryAgain,
		},
		"revoked": {
			Title:       "This link has been withdrawn",
			Explanation: "The site has cancelled it, perhaps because a newer one was sent.",
			Advice:      "Use the newest link that you received, or ask for a new one.",
		},
		"unknown": {
			Title:       "This link is not on record",
			Explanation: "The site no longer knows it.",
			Advice:      askAgain,
		},
		"state_lost": {
			Title:       "This link can no longer be used",
			Explanation: "After a technical problem on our side, we have turned off older links to be safe.",
			Advice:      askAgain,
		},
		"wrong_request": {
			Title:       "This link is for another page",
			Explanation: "It works only at the address for which it was made.",
			Advice:      "Open the link exactly as you received it.",
		},
		"probe": {
			Title:       "Open this link to use it",
			Explanation: "This was an automatic preview, so the link was left as it was.",
			Advice:      "Reload this page, or open the link in your browser.",
		},
		"store_unavailable": {
			Title:       "We cannot check this link right now",
			Explanation: "The problem is on our side.",
			Advice:      "Try again in a moment. If you are then told that it has been used, ask for a new link.",
			Retry:       tryAgain,
		},
		NoAnswer: {
			Title:       "This site is not answering",
			Explanation: "The problem is on our side.",
			Advice: "Try again in a moment. If you came by a link and are then told that it has been used, " +
				"ask for a new one.",
			Retry: tryAgain,
		},
	},
	"fr": {
		"confirm": {
			Title: "On continue\u00a0?",
			Explanation: "L’usage de ce lien est limité. " +
				"Ce bouton évite qu’un antivirus de messagerie ne l’utilise avant vous.",
			Advice:  "Si cette page revient, autorisez les cookies pour ce site.",
			Button:  "Continuer",
			Working: "En cours…",
		},
		"missing": {
			Title:       "Ce lien est incomplet",
			Explanation: "Il manque la partie qui identifie votre demande.",
			Advice:      copiezTout,
		},
		"malformed": {
			Title:       "Ce lien est endommagé",
			Explanation: "Il a peut-être été coupé ou modifié avant de vous parvenir.",
			Advice:      copiezTout,
		},
		"bad_signature": {
			Title:       "Ce lien n’est pas valide",
			Explanation: "Il a peut-être été coupé ou modifié avant de vous parvenir.",
			Advice:      copiezTout,
		},
		"bad_payload": {
			Title:       "Ce lien ne fonctionne pas ici",
			Explanation: "Il est authentique, mais il a été créé pour un autre usage.",
			Advice:      redemandez,
		},
		"too_large": {
			Title:       "Ce lien est trop long",
			Explanation: "Il dépasse la taille que ce site accepte.",
			Advice:      "Demandez un nouveau lien. S’il échoue aussi, prévenez l’assistance du site.",
		},
		"expired": {
			Title:       "Ce lien a expiré",
			Explanation: "Pour votre sécurité, sa durée de validité était limitée.",
			Advice:      redemandez,
		},
		"not_yet_valid": {
			Title:       "Ce lien n’est pas encore valide",
			Explanation: "Sa date est en avance sur l’horloge de ce site.",
			Advice:      "Patientez une minute, puis ouvrez-le de nouveau.",
		},
		"replayed": {
			Title:       "Ce lien a déjà été utilisé",
			Explanation: "Si vous venez de l’utiliser, il a sans doute fonctionné\u00a0: vérifiez sur le site.",
			Advice: "Si vous en avez encore besoin, demandez un nouveau lien. " +
				"Si ce n’est pas vous qui l’avez utilisé, prévenez l’assistance du site.",
			Onward: allerAuSite,
		},
		Worked: {
			Title:       "Ce lien a fonctionné dans ce navigateur",
			Explanation: "Il ne sert qu’une fois. Rien n’a donc été envoyé au site cette fois-ci.",
			Advice: "Vous pouvez continuer. Si le site a refusé votre envoi, ou pour recommencer, " +
				"demandez un nouveau lien.",
			Onward: allerAuSite,
		},
		UsedHere: {
			Title: "Ce lien a été utilisé dans ce navigateur",
			Explanation: "Le site a signalé un problème, ou sa réponse ne vous est pas parvenue. " +
				"Le lien ne peut plus servir.",
			Advice: "Vérifiez sur le site s’il a fonctionné. Sinon, demandez un nouveau lien.",
			Onward: allerAuSite,
		},
		TooManyTries: {
			Title:       "Il y a eu trop d’essais avec ce lien",
			Explanation: "Le site les a tous refusés. Pour votre sécurité, le lien ne fonctionne plus.",
			Advice:      redemandez,
			Onward:      allerAuSite,
		},
		InProgress: {
			Title:       "Le site traite encore ce lien",
			Explanation: "Une demande précédente n’est pas encore terminée.",
			Advice:      "Patientez un instant, puis réessayez.",
			Retry:       reessayer,
		},
		"revoked": {
			Title:       "Ce lien a été annulé",
			Explanation: "Le site l’a désactivé, peut-être parce qu’un lien plus récent a été envoyé.",
			Advice:      "Utilisez le dernier lien reçu, ou demandez-en un nouveau.",
		},
		"unknown": {
			Title:       "Ce lien est inconnu",
			Explanation: "Le site n’en a plus la trace.",
			Advice:      redemandez,
		},
		"state_lost": {
			Title: "Ce lien n’est plus utilisable",
			Explanation: "Après un incident technique de notre côté, " +
				"nous avons désactivé les anciens liens par précaution.",
			Advice: redemandez,
		},
		"wrong_request": {
			Title:       "Ce lien est destiné à une autre page",
			Explanation: "Il ne fonctionne qu’à l’adresse pour laquelle il a été créé.",
			Advice:      "Ouvrez le lien exactement tel que vous l’avez reçu.",
		},
		"probe": {
			Title:       "Ouvrez ce lien pour l’utiliser",
			Explanation: "Il s’agissait d’un aperçu automatique. Le lien est resté intact.",
			Advice:      "Rechargez cette page, ou ouvrez le lien dans votre navigateur.",
		},
		"store_unavailable": {
			Title:       "Impossible de vérifier ce lien pour le moment",
			Explanation: "Le problème vient de notre côté.",
			Advice: "Réessayez dans un instant. " +
				"Si le lien est alors indiqué comme déjà utilisé, demandez-en un nouveau.",
			Retry: reessayer,
		},
		NoAnswer: {
			Title:       "Ce site ne répond pas",
			Explanation: "Le problème vient de notre côté.",
			Advice: "Réessayez dans un instant. " +
				"Si vous avez suivi un lien et qu’il est alors indiqué comme déjà utilisé, demandez-en un nouveau.",
			Retry: reessayer,
		},
	},
}

// pick takes the first language that the client lists and that we have.
func pick(acceptLanguage string) string {
	wanted, _, _ := language.ParseAcceptLanguage(acceptLanguage[:min(len(acceptLanguage), 256)])
	for _, tag := range wanted {
		base, _ := tag.Base()
		_, have := words[base.String()]
		if have {
			return base.String()
		}
	}
	return "en"
}
