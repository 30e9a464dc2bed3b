package pages

import "golang.org/x/text/language"

// Words say what happened, and what to do next.
type Words struct{ Title, Explanation, Advice, Button string }

const (
	askAgain   = "Go back to the site and ask for a new link."
	copyWhole  = "Copy the whole link from the message into your browser’s address bar. If that does not help, ask for a new link."
	redemandez = "Retournez sur le site et demandez un nouveau lien."
	copiezTout = "Copiez le lien en entier depuis le message dans la barre d’adresse de votre navigateur. Si cela ne suffit pas, demandez un nouveau lien."
)

var helpText = map[string]string{"en": "Get a new link", "fr": "Obtenir un nouveau lien"}

// words has each result, by language.
var words = map[string]map[string]Words{
	"en": {
		"confirm":           {"Ready to continue?", "This link has limited use. The button keeps mail scanners from using it up before you do.", "If this page comes back, allow cookies for this site.", "Continue"},
		"missing":           {"This link is incomplete", "The part that identifies your request is missing.", copyWhole, ""},
		"malformed":         {"This link is damaged", "It may have been cut short or changed on its way to you.", copyWhole, ""},
		"bad_signature":     {"This link is not valid", "It may have been cut short or changed on its way to you.", copyWhole, ""},
		"bad_payload":       {"This link does not work here", "It is genuine, but it was made for something else.", askAgain, ""},
		"too_large":         {"This link is too long", "It holds more than this site can take.", "Ask for a new link. If that one fails too, tell the site’s support.", ""},
		"expired":           {"This link has expired", "For your safety, it worked only for a limited time.", askAgain, ""},
		"not_yet_valid":     {"This link is not valid yet", "It is dated a little ahead of this site’s clock.", "Wait a minute, then open it again.", ""},
		"replayed":          {"This link has already been used", "For your safety, it cannot be used again.", "If you still need it, ask for a new link. If it was not you who used it, tell the site’s support.", ""},
		"revoked":           {"This link has been withdrawn", "The site has cancelled it, perhaps because a newer one was sent.", "Use the newest link that you received, or ask for a new one.", ""},
		"unknown":           {"This link is not on record", "The site no longer knows it.", askAgain, ""},
		"state_lost":        {"This link can no longer be used", "After a technical problem on our side, we have turned off older links to be safe.", askAgain, ""},
		"wrong_request":     {"This link is for another page", "It works only at the address for which it was made.", "Open the link exactly as you received it.", ""},
		"probe":             {"Open this link to use it", "This was an automatic preview, so the link was left as it was.", "Reload this page, or open the link in your browser.", ""},
		"store_unavailable": {"We cannot check this link right now", "The problem is on our side.", "Try again in a moment. If you are then told that it has been used, ask for a new link.", ""},
		NoAnswer:            {"This site is not answering", "The problem is on our side.", "Try again in a moment. If you came by a link and are then told that it has been used, ask for a new one.", ""},
	},
	"fr": {
		"confirm":           {"On continue\u00a0?", "L’usage de ce lien est limité. Ce bouton évite qu’un antivirus de messagerie ne l’utilise avant vous.", "Si cette page revient, autorisez les cookies pour ce site.", "Continuer"},
		"missing":           {"Ce lien est incomplet", "Il manque la partie qui identifie votre demande.", copiezTout, ""},
		"malformed":         {"Ce lien est endommagé", "Il a peut-être été coupé ou modifié avant de vous parvenir.", copiezTout, ""},
		"bad_signature":     {"Ce lien n’est pas valide", "Il a peut-être été coupé ou modifié avant de vous parvenir.", copiezTout, ""},
		"bad_payload":       {"Ce lien ne fonctionne pas ici", "Il est authentique, mais il a été créé pour un autre usage.", redemandez, ""},
		"too_large":         {"Ce lien est trop long", "Il dépasse la taille que ce site accepte.", "Demandez un nouveau lien. S’il échoue aussi, prévenez l’assistance du site.", ""},
		"expired":           {"Ce lien a expiré", "Pour votre sécurité, sa durée de validité était limitée.", redemandez, ""},
		"not_yet_valid":     {"Ce lien n’est pas encore valide", "Sa date est en avance sur l’horloge de ce site.", "Patientez une minute, puis ouvrez-le de nouveau.", ""},
		"replayed":          {"Ce lien a déjà été utilisé", "Pour votre sécurité, il ne peut plus servir.", "Si vous en avez encore besoin, demandez un nouveau lien. Si ce n’est pas vous qui l’avez utilisé, prévenez l’assistance du site.", ""},
		"revoked":           {"Ce lien a été annulé", "Le site l’a désactivé, peut-être parce qu’un lien plus récent a été envoyé.", "Utilisez le dernier lien reçu, ou demandez-en un nouveau.", ""},
		"unknown":           {"Ce lien est inconnu", "Le site n’en a plus la trace.", redemandez, ""},
		"state_lost":        {"Ce lien n’est plus utilisable", "Après un incident technique de notre côté, nous avons désactivé les anciens liens par précaution.", redemandez, ""},
		"wrong_request":     {"Ce lien est destiné à une autre page", "Il ne fonctionne qu’à l’adresse pour laquelle il a été créé.", "Ouvrez le lien exactement tel que vous l’avez reçu.", ""},
		"probe":             {"Ouvrez ce lien pour l’utiliser", "Il s’agissait d’un aperçu automatique. Le lien est resté intact.", "Rechargez cette page, ou ouvrez le lien dans votre navigateur.", ""},
		"store_unavailable": {"Impossible de vérifier ce lien pour le moment", "Le problème vient de notre côté.", "Réessayez dans un instant. Si le lien est alors indiqué comme déjà utilisé, demandez-en un nouveau.", ""},
		NoAnswer:            {"Ce site ne répond pas", "Le problème vient de notre côté.", "Réessayez dans un instant. Si vous avez suivi un lien et qu’il est alors indiqué comme déjà utilisé, demandez-en un nouveau.", ""},
	},
}

// pick takes the first language that the client lists and that we have.
func pick(acceptLanguage string) string {
	wanted, _, _ := language.ParseAcceptLanguage(acceptLanguage[:min(len(acceptLanguage), 256)])
	for _, tag := range wanted {
		base, _ := tag.Base()
		if _, have := words[base.String()]; have {
			return base.String()
		}
	}
	return "en"
}
