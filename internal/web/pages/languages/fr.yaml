# French. Translated by a model; no native speaker has checked it.
help: Obtenir un nouveau lien
reference: "Référence pour l’assistance\u00a0:"
pages:
  confirm:
    title: "On continue\u00a0?"
    explanation: L’usage de ce lien est limité. Ce bouton évite qu’un antivirus de messagerie ne l’utilise avant vous.
    advice: Si cette page revient, autorisez les cookies pour ce site.
    button: Continuer
    working: En cours…
  missing:
    title: Ce lien est incomplet
    explanation: Il manque la partie qui identifie votre demande.
    advice: Copiez le lien en entier depuis le message dans la barre d’adresse de votre navigateur. Si cela ne suffit pas, demandez un nouveau lien.
  malformed:
    title: Ce lien est endommagé
    explanation: Il a peut-être été coupé ou modifié avant de vous parvenir.
    advice: Copiez le lien en entier depuis le message dans la barre d’adresse de votre navigateur. Si cela ne suffit pas, demandez un nouveau lien.
  bad_signature:
    title: Ce lien n’est pas valide
    explanation: Il a peut-être été coupé ou modifié avant de vous parvenir.
    advice: Copiez le lien en entier depuis le message dans la barre d’adresse de votre navigateur. Si cela ne suffit pas, demandez un nouveau lien.
  bad_payload:
    title: Ce lien ne fonctionne pas ici
    explanation: Il est authentique, mais il a été créé pour un autre usage.
    advice: Retournez sur le site et demandez un nouveau lien.
  too_large:
    title: Ce lien est trop long
    explanation: Il dépasse la taille que ce site accepte.
    advice: Demandez un nouveau lien. S’il échoue aussi, prévenez l’assistance du site.
  expired:
    title: Ce lien a expiré
    explanation: Pour votre sécurité, sa durée de validité était limitée.
    advice: Retournez sur le site et demandez un nouveau lien.
  not_yet_valid:
    title: Ce lien n’est pas encore valide
    explanation: Sa date est en avance sur l’horloge de ce site.
    advice: Patientez une minute, puis ouvrez-le de nouveau.
  replayed:
    title: Ce lien a déjà été utilisé
    explanation: "Si vous venez de l’utiliser, il a sans doute fonctionné\u00a0: vérifiez sur le site."
    advice: Si vous en avez encore besoin, demandez un nouveau lien. Si ce n’est pas vous qui l’avez utilisé, prévenez l’assistance du site.
    onward: Aller sur le site
  worked:
    title: Ce lien a fonctionné dans ce navigateur
    explanation: Il ne sert qu’une fois. Rien n’a donc été envoyé au site cette fois-ci.
    advice: Vous pouvez continuer. Si le site a refusé votre envoi, ou pour recommencer, demandez un nouveau lien.
    onward: Aller sur le site
  used_here:
    title: Ce lien a été utilisé dans ce navigateur
    explanation: Le site a signalé un problème, ou sa réponse ne vous est pas parvenue. Le lien ne peut plus servir.
    advice: Vérifiez sur le site s’il a fonctionné. Sinon, demandez un nouveau lien.
    onward: Aller sur le site
  too_many_tries:
    title: Il y a eu trop d’essais avec ce lien
    explanation: Le site les a tous refusés. Pour votre sécurité, le lien ne fonctionne plus.
    advice: Retournez sur le site et demandez un nouveau lien.
    onward: Aller sur le site
  in_progress:
    title: Le site traite encore ce lien
    explanation: Une demande précédente n’est pas encore terminée.
    advice: Patientez un instant, puis réessayez.
    retry: Réessayer
  revoked:
    title: Ce lien a été annulé
    explanation: Le site l’a désactivé, peut-être parce qu’un lien plus récent a été envoyé.
    advice: Utilisez le dernier lien reçu, ou demandez-en un nouveau.
  unknown:
    title: Ce lien est inconnu
    explanation: Le site n’en a plus la trace.
    advice: Retournez sur le site et demandez un nouveau lien.
  state_lost:
    title: Ce lien n’est plus utilisable
    explanation: Après un incident technique de notre côté, nous avons désactivé les anciens liens par précaution.
    advice: Retournez sur le site et demandez un nouveau lien.
  wrong_request:
    title: Ce lien est destiné à une autre page
    explanation: Il ne fonctionne qu’à l’adresse pour laquelle il a été créé.
    advice: Ouvrez le lien exactement tel que vous l’avez reçu.
  probe:
    title: Ouvrez ce lien pour l’utiliser
    explanation: Il s’agissait d’un aperçu automatique. Le lien est resté intact.
    advice: Rechargez cette page, ou ouvrez le lien dans votre navigateur.
  store_unavailable:
    title: Impossible de vérifier ce lien pour le moment
    explanation: Le problème vient de notre côté.
    advice: Réessayez dans un instant. Si le lien est alors indiqué comme déjà utilisé, demandez-en un nouveau.
    retry: Réessayer
  no_answer:
    title: Ce site ne répond pas
    explanation: Le problème vient de notre côté.
    advice: Réessayez dans un instant. Si vous avez suivi un lien et qu’il est alors indiqué comme déjà utilisé, demandez-en un nouveau.
    retry: Réessayer
