# Italian. Translated by a model; no native speaker has checked it.
help: Richiedi un nuovo link
reference: "Riferimento per l’assistenza:"
pages:
  confirm:
    title: Vuoi continuare?
    explanation: Questo link ha un uso limitato. Il pulsante impedisce che un antivirus della posta lo usi prima di te.
    advice: Se questa pagina ricompare, consenti i cookie per questo sito.
    button: Continua
    working: Un momento…
  missing:
    title: Questo link è incompleto
    explanation: Manca la parte che identifica la tua richiesta.
    advice: Copia l’intero link dal messaggio nella barra degli indirizzi del browser. Se non basta, richiedi un nuovo link.
  malformed:
    title: Questo link è danneggiato
    explanation: Potrebbe essere stato troncato o modificato prima di arrivarti.
    advice: Copia l’intero link dal messaggio nella barra degli indirizzi del browser. Se non basta, richiedi un nuovo link.
  bad_signature:
    title: Questo link non è valido
    explanation: Potrebbe essere stato troncato o modificato prima di arrivarti.
    advice: Copia l’intero link dal messaggio nella barra degli indirizzi del browser. Se non basta, richiedi un nuovo link.
  bad_payload:
    title: Questo link non funziona qui
    explanation: È autentico, ma è stato creato per un altro scopo.
    advice: Torna al sito e richiedi un nuovo link.
  too_large:
    title: Questo link è troppo lungo
    explanation: Supera la dimensione che questo sito accetta.
    advice: Richiedi un nuovo link. Se non funziona nemmeno quello, avvisa l’assistenza del sito.
  expired:
    title: Questo link è scaduto
    explanation: Per la tua sicurezza, era valido solo per un tempo limitato.
    advice: Torna al sito e richiedi un nuovo link.
  not_yet_valid:
    title: Questo link non è ancora valido
    explanation: La sua data è un po’ avanti rispetto all’orologio di questo sito.
    advice: Aspetta un minuto, poi aprilo di nuovo.
  replayed:
    title: Questo link è già stato usato
    explanation: Se l’hai appena usato tu, probabilmente ha funzionato. Controlla sul sito.
    advice: Se ti serve ancora, richiedi un nuovo link. Se non l’hai usato tu, avvisa l’assistenza del sito.
    onward: Vai al sito
  worked:
    title: Questo link ha funzionato in questo browser
    explanation: Funziona una sola volta, quindi questa volta al sito non è stato inviato nulla.
    advice: Puoi proseguire. Se il sito ha rifiutato ciò che hai inviato, o se il link ti serve ancora, richiedine uno nuovo.
    onward: Vai al sito
  used_here:
    title: Questo link è stato usato in questo browser
    explanation: Il sito ha segnalato un problema, oppure la sua risposta non ti è arrivata. Il link non può essere usato di nuovo.
    advice: Controlla sul sito se ha funzionato. In caso contrario, richiedi un nuovo link.
    onward: Vai al sito
  too_many_tries:
    title: Ci sono stati troppi tentativi con questo link
    explanation: Il sito li ha rifiutati tutti. Per la tua sicurezza, il link non funziona più.
    advice: Torna al sito e richiedi un nuovo link.
    onward: Vai al sito
  in_progress:
    title: Il sito sta ancora elaborando questo link
    explanation: Una richiesta precedente con questo link non è ancora terminata.
    advice: Aspetta un momento, poi riprova.
    retry: Riprova
  revoked:
    title: Questo link è stato revocato
    explanation: Il sito lo ha annullato, forse perché ne è stato inviato uno più recente.
    advice: Usa l’ultimo link che hai ricevuto, oppure richiedine uno nuovo.
  unknown:
    title: Questo link non risulta registrato
    explanation: Il sito non lo riconosce più.
    advice: Torna al sito e richiedi un nuovo link.
  state_lost:
    title: Questo link non può più essere usato
    explanation: Dopo un nostro problema tecnico, abbiamo disattivato per precauzione i link precedenti.
    advice: Torna al sito e richiedi un nuovo link.
  wrong_request:
    title: Questo link è per un’altra pagina
    explanation: Funziona solo all’indirizzo per cui è stato creato.
    advice: Apri il link esattamente come l’hai ricevuto.
  probe:
    title: Apri questo link per usarlo
    explanation: Si trattava di un’anteprima automatica, quindi il link è rimasto intatto.
    advice: Ricarica questa pagina, oppure apri il link nel browser.
  store_unavailable:
    title: Al momento non possiamo verificare questo link
    explanation: Il problema dipende da noi.
    advice: Riprova tra un momento. Se poi risulta già usato, richiedi un nuovo link.
    retry: Riprova
  no_answer:
    title: Questo sito non risponde
    explanation: Il problema dipende da noi.
    advice: Riprova tra un momento. Se hai seguito un link e poi risulta già usato, richiedine uno nuovo.
    retry: Riprova
