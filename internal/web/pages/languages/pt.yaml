# Portuguese, as in Brazil. Translated by a model; no native speaker has checked it.
help: Obter um novo link
reference: "Referência para o suporte:"
pages:
  confirm:
    title: Deseja continuar?
    explanation: Este link tem uso limitado. O botão impede que um antivírus de e-mail o use antes de você.
    advice: Se esta página aparecer de novo, permita os cookies deste site.
    button: Continuar
    working: Aguarde…
  missing:
    title: Este link está incompleto
    explanation: Falta a parte que identifica o seu pedido.
    advice: Copie o link inteiro da mensagem para a barra de endereços do navegador. Se isso não resolver, peça um novo link.
  malformed:
    title: Este link está danificado
    explanation: Ele pode ter sido cortado ou alterado antes de chegar a você.
    advice: Copie o link inteiro da mensagem para a barra de endereços do navegador. Se isso não resolver, peça um novo link.
  bad_signature:
    title: Este link não é válido
    explanation: Ele pode ter sido cortado ou alterado antes de chegar a você.
    advice: Copie o link inteiro da mensagem para a barra de endereços do navegador. Se isso não resolver, peça um novo link.
  bad_payload:
    title: Este link não funciona aqui
    explanation: Ele é autêntico, mas foi criado para outra finalidade.
    advice: Volte ao site e peça um novo link.
  too_large:
    title: Este link é longo demais
    explanation: Ele ultrapassa o tamanho que este site aceita.
    advice: Peça um novo link. Se ele também falhar, avise o suporte do site.
  expired:
    title: Este link expirou
    explanation: Para sua segurança, ele só era válido por um tempo limitado.
    advice: Volte ao site e peça um novo link.
  not_yet_valid:
    title: Este link ainda não é válido
    explanation: A data dele está um pouco adiantada em relação ao relógio deste site.
    advice: Aguarde um minuto e abra-o novamente.
  replayed:
    title: Este link já foi usado
    explanation: Se você acabou de usá-lo, é provável que tenha funcionado. Confira no site.
    advice: Se ainda precisar dele, peça um novo link. Se não foi você quem o usou, avise o suporte do site.
    onward: Ir para o site
  worked:
    title: Este link funcionou neste navegador
    explanation: Ele só funciona uma vez, por isso nada foi enviado ao site desta vez.
    advice: Você pode continuar. Se o site recusou o que você enviou, ou se precisar do link outra vez, peça um novo.
    onward: Ir para o site
  used_here:
    title: Este link foi usado neste navegador
    explanation: O site informou um problema, ou a resposta não chegou até você. O link não pode ser usado novamente.
    advice: Confira no site se ele funcionou. Se não funcionou, peça um novo link.
    onward: Ir para o site
  too_many_tries:
    title: Houve tentativas demais com este link
    explanation: O site recusou todas elas. Para sua segurança, o link não funciona mais.
    advice: Volte ao site e peça um novo link.
    onward: Ir para o site
  in_progress:
    title: O site ainda está processando este link
    explanation: Um pedido anterior com este link ainda não terminou.
    advice: Aguarde um momento e tente novamente.
    retry: Tentar novamente
  revoked:
    title: Este link foi cancelado
    explanation: O site o desativou, talvez porque um mais recente tenha sido enviado.
    advice: Use o link mais recente que você recebeu ou peça um novo.
  unknown:
    title: Este link não está registrado
    explanation: O site não o reconhece mais.
    advice: Volte ao site e peça um novo link.
  state_lost:
    title: Este link não pode mais ser usado
    explanation: Após um problema técnico nosso, desativamos os links mais antigos por precaução.
    advice: Volte ao site e peça um novo link.
  wrong_request:
    title: Este link é para outra página
    explanation: Ele só funciona no endereço para o qual foi criado.
    advice: Abra o link exatamente como o recebeu.
  probe:
    title: Abra este link para usá-lo
    explanation: Esta foi uma pré-visualização automática, por isso o link continua intacto.
    advice: Recarregue esta página ou abra o link no navegador.
  store_unavailable:
    title: Não podemos verificar este link agora
    explanation: O problema é nosso.
    advice: Tente novamente em instantes. Se então aparecer que ele já foi usado, peça um novo link.
    retry: Tentar novamente
  no_answer:
    title: Este site não está respondendo
    explanation: O problema é nosso.
    advice: Tente novamente em instantes. Se você veio por um link e então aparecer que ele já foi usado, peça um novo.
    retry: Tentar novamente
