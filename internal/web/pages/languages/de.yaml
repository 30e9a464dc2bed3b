# German. Translated by a model; no native speaker has checked it.
help: Neuen Link anfordern
reference: "Referenz für den Support:"
pages:
  confirm:
    title: Möchten Sie fortfahren?
    explanation: Dieser Link ist nur begrenzt verwendbar. Die Schaltfläche verhindert, dass ein E-Mail-Scanner ihn vor Ihnen verbraucht.
    advice: Wenn diese Seite erneut erscheint, erlauben Sie Cookies für diese Website.
    button: Weiter
    working: Einen Moment…
  missing:
    title: Dieser Link ist unvollständig
    explanation: Es fehlt der Teil, an dem Ihre Anfrage erkannt wird.
    advice: Kopieren Sie den ganzen Link aus der Nachricht in die Adresszeile Ihres Browsers. Wenn das nicht hilft, fordern Sie einen neuen Link an.
  malformed:
    title: Dieser Link ist beschädigt
    explanation: Er wurde auf dem Weg zu Ihnen möglicherweise gekürzt oder verändert.
    advice: Kopieren Sie den ganzen Link aus der Nachricht in die Adresszeile Ihres Browsers. Wenn das nicht hilft, fordern Sie einen neuen Link an.
  bad_signature:
    title: Dieser Link ist ungültig
    explanation: Er wurde auf dem Weg zu Ihnen möglicherweise gekürzt oder verändert.
    advice: Kopieren Sie den ganzen Link aus der Nachricht in die Adresszeile Ihres Browsers. Wenn das nicht hilft, fordern Sie einen neuen Link an.
  bad_payload:
    title: Dieser Link funktioniert hier nicht
    explanation: Er ist echt, wurde aber für etwas anderes erstellt.
    advice: Gehen Sie zurück zur Website und fordern Sie einen neuen Link an.
  too_large:
    title: Dieser Link ist zu lang
    explanation: Er enthält mehr, als diese Website annehmen kann.
    advice: Fordern Sie einen neuen Link an. Wenn auch dieser nicht funktioniert, wenden Sie sich an den Support der Website.
  expired:
    title: Dieser Link ist abgelaufen
    explanation: Zu Ihrer Sicherheit war er nur für begrenzte Zeit gültig.
    advice: Gehen Sie zurück zur Website und fordern Sie einen neuen Link an.
  not_yet_valid:
    title: Dieser Link ist noch nicht gültig
    explanation: Sein Datum ist der Uhr dieser Website etwas voraus.
    advice: Warten Sie eine Minute und öffnen Sie ihn dann erneut.
  replayed:
    title: Dieser Link wurde bereits verwendet
    explanation: Wenn Sie ihn gerade selbst verwendet haben, hat er wahrscheinlich funktioniert. Sehen Sie auf der Website nach.
    advice: Wenn Sie ihn noch brauchen, fordern Sie einen neuen Link an. Wenn Sie ihn nicht selbst verwendet haben, wenden Sie sich an den Support der Website.
    onward: Weiter zur Website
  worked:
    title: Dieser Link hat in diesem Browser funktioniert
    explanation: Er funktioniert nur einmal. Deshalb wurde diesmal nichts an die Website gesendet.
    advice: Sie können fortfahren. Wenn die Website Ihre Angaben abgelehnt hat oder Sie den Link noch einmal brauchen, fordern Sie einen neuen an.
    onward: Weiter zur Website
  used_here:
    title: Dieser Link wurde in diesem Browser verwendet
    explanation: Die Website hat ein Problem gemeldet, oder ihre Antwort hat Sie nicht erreicht. Der Link kann nicht erneut verwendet werden.
    advice: Sehen Sie auf der Website nach, ob er funktioniert hat. Falls nicht, fordern Sie einen neuen Link an.
    onward: Weiter zur Website
  too_many_tries:
    title: Mit diesem Link gab es zu viele Versuche
    explanation: Die Website hat jeden davon abgelehnt. Zu Ihrer Sicherheit funktioniert der Link nicht mehr.
    advice: Gehen Sie zurück zur Website und fordern Sie einen neuen Link an.
    onward: Weiter zur Website
  in_progress:
    title: Die Website bearbeitet diesen Link noch
    explanation: Eine frühere Anfrage mit diesem Link ist noch nicht abgeschlossen.
    advice: Warten Sie einen Moment und versuchen Sie es dann erneut.
    retry: Erneut versuchen
  revoked:
    title: Dieser Link wurde widerrufen
    explanation: Die Website hat ihn ungültig gemacht, vielleicht weil ein neuerer gesendet wurde.
    advice: Verwenden Sie den neuesten Link, den Sie erhalten haben, oder fordern Sie einen neuen an.
  unknown:
    title: Dieser Link ist unbekannt
    explanation: Die Website kennt ihn nicht mehr.
    advice: Gehen Sie zurück zur Website und fordern Sie einen neuen Link an.
  state_lost:
    title: Dieser Link kann nicht mehr verwendet werden
    explanation: Nach einem technischen Problem bei uns haben wir ältere Links vorsichtshalber deaktiviert.
    advice: Gehen Sie zurück zur Website und fordern Sie einen neuen Link an.
  wrong_request:
    title: Dieser Link gehört zu einer anderen Seite
    explanation: Er funktioniert nur unter der Adresse, für die er erstellt wurde.
    advice: Öffnen Sie den Link genau so, wie Sie ihn erhalten haben.
  probe:
    title: Öffnen Sie diesen Link, um ihn zu verwenden
    explanation: Dies war eine automatische Vorschau. Der Link wurde deshalb nicht verbraucht.
    advice: Laden Sie diese Seite neu oder öffnen Sie den Link in Ihrem Browser.
  store_unavailable:
    title: Wir können diesen Link gerade nicht prüfen
    explanation: Das Problem liegt bei uns.
    advice: Versuchen Sie es gleich noch einmal. Wenn es dann heißt, er sei bereits verwendet worden, fordern Sie einen neuen Link an.
    retry: Erneut versuchen
  no_answer:
    title: Diese Website antwortet nicht
    explanation: Das Problem liegt bei uns.
    advice: Versuchen Sie es gleich noch einmal. Wenn Sie einem Link gefolgt sind und es dann heißt, er sei bereits verwendet worden, fordern Sie einen neuen an.
    retry: Erneut versuchen
