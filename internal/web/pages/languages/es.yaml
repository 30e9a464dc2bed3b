# Spanish. Translated by a model; no native speaker has checked it.
help: Obtener un enlace nuevo
reference: "Referencia para el soporte:"
pages:
  confirm:
    title: ¿Desea continuar?
    explanation: Este enlace es de uso limitado. El botón evita que un antivirus de correo lo use antes que usted.
    advice: Si esta página vuelve a aparecer, permita las cookies de este sitio.
    button: Continuar
    working: Procesando…
  missing:
    title: Este enlace está incompleto
    explanation: Falta la parte que identifica su solicitud.
    advice: Copie el enlace completo del mensaje en la barra de direcciones de su navegador. Si eso no ayuda, solicite un enlace nuevo.
  malformed:
    title: Este enlace está dañado
    explanation: Puede que se haya cortado o modificado antes de llegarle.
    advice: Copie el enlace completo del mensaje en la barra de direcciones de su navegador. Si eso no ayuda, solicite un enlace nuevo.
  bad_signature:
    title: Este enlace no es válido
    explanation: Puede que se haya cortado o modificado antes de llegarle.
    advice: Copie el enlace completo del mensaje en la barra de direcciones de su navegador. Si eso no ayuda, solicite un enlace nuevo.
  bad_payload:
    title: Este enlace no funciona aquí
    explanation: Es auténtico, pero se creó para otra cosa.
    advice: Vuelva al sitio y solicite un enlace nuevo.
  too_large:
    title: Este enlace es demasiado largo
    explanation: Supera el tamaño que admite este sitio.
    advice: Solicite un enlace nuevo. Si tampoco funciona, avise al soporte del sitio.
  expired:
    title: Este enlace ha caducado
    explanation: Por su seguridad, solo era válido durante un tiempo limitado.
    advice: Vuelva al sitio y solicite un enlace nuevo.
  not_yet_valid:
    title: Este enlace aún no es válido
    explanation: Su fecha va un poco por delante del reloj de este sitio.
    advice: Espere un minuto y vuelva a abrirlo.
  replayed:
    title: Este enlace ya se ha usado
    explanation: Si acaba de usarlo usted, es probable que haya funcionado. Compruébelo en el sitio.
    advice: Si aún lo necesita, solicite un enlace nuevo. Si no fue usted quien lo usó, avise al soporte del sitio.
    onward: Ir al sitio
  worked:
    title: Este enlace ha funcionado en este navegador
    explanation: Solo funciona una vez, así que esta vez no se ha enviado nada al sitio.
    advice: Puede continuar. Si el sitio rechazó lo que envió, o si vuelve a necesitar el enlace, solicite uno nuevo.
    onward: Ir al sitio
  used_here:
    title: Este enlace se usó en este navegador
    explanation: El sitio informó de un problema, o su respuesta no le llegó. El enlace no se puede volver a usar.
    advice: Compruebe en el sitio si funcionó. Si no fue así, solicite un enlace nuevo.
    onward: Ir al sitio
  too_many_tries:
    title: Ha habido demasiados intentos con este enlace
    explanation: El sitio los ha rechazado todos. Por su seguridad, el enlace ya no funciona.
    advice: Vuelva al sitio y solicite un enlace nuevo.
    onward: Ir al sitio
  in_progress:
    title: El sitio aún está procesando este enlace
    explanation: Una solicitud anterior con este enlace todavía no ha terminado.
    advice: Espere un momento y vuelva a intentarlo.
    retry: Volver a intentarlo
  revoked:
    title: Este enlace se ha anulado
    explanation: El sitio lo ha cancelado, quizá porque se envió uno más reciente.
    advice: Use el último enlace que haya recibido o solicite uno nuevo.
  unknown:
    title: Este enlace no está registrado
    explanation: El sitio ya no lo reconoce.
    advice: Vuelva al sitio y solicite un enlace nuevo.
  state_lost:
    title: Este enlace ya no se puede usar
    explanation: Tras un problema técnico nuestro, hemos desactivado los enlaces anteriores por precaución.
    advice: Vuelva al sitio y solicite un enlace nuevo.
  wrong_request:
    title: Este enlace es para otra página
    explanation: Solo funciona en la dirección para la que se creó.
    advice: Abra el enlace tal como lo recibió.
  probe:
    title: Abra este enlace para usarlo
    explanation: Se trataba de una vista previa automática, así que el enlace sigue intacto.
    advice: Vuelva a cargar esta página o abra el enlace en su navegador.
  store_unavailable:
    title: No podemos comprobar este enlace ahora
    explanation: El problema es nuestro.
    advice: Vuelva a intentarlo en un momento. Si entonces se le indica que ya se ha usado, solicite un enlace nuevo.
    retry: Volver a intentarlo
  no_answer:
    title: Este sitio no responde
    explanation: El problema es nuestro.
    advice: Vuelva a intentarlo en un momento. Si llegó por un enlace y entonces se le indica que ya se ha usado, solicite uno nuevo.
    retry: Volver a intentarlo
