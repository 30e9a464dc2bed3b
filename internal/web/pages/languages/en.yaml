# English, from which the other languages are translated.
help: Get a new link
reference: "Reference for support:"
pages:
  confirm:
    title: Ready to continue?
    explanation: This link has limited use. The button keeps mail scanners from using it up before you do.
    advice: If this page comes back, allow cookies for this site.
    button: Continue
    working: Working…
  missing:
    title: This link is incomplete
    explanation: The part that identifies your request is missing.
    advice: Copy the whole link from the message into your browser’s address bar. If that does not help, ask for a new link.
  malformed:
    title: This link is damaged
    explanation: It may have been cut short or changed on its way to you.
    advice: Copy the whole link from the message into your browser’s address bar. If that does not help, ask for a new link.
  bad_signature:
    title: This link is not valid
    explanation: It may have been cut short or changed on its way to you.
    advice: Copy the whole link from the message into your browser’s address bar. If that does not help, ask for a new link.
  bad_payload:
    title: This link does not work here
    explanation: It is genuine, but it was made for something else.
    advice: Go back to the site and ask for a new link.
  too_large:
    title: This link is too long
    explanation: It holds more than this site can take.
    advice: Ask for a new link. If that one fails too, tell the site’s support.
  expired:
    title: This link has expired
    explanation: For your safety, it worked only for a limited time.
    advice: Go back to the site and ask for a new link.
  not_yet_valid:
    title: This link is not valid yet
    explanation: It is dated a little ahead of this site’s clock.
    advice: Wait a minute, then open it again.
  replayed:
    title: This link has already been used
    explanation: "If you have just used it yourself, it has probably worked: look on the site."
    advice: If you still need it, ask for a new link. If it was not you who used it, tell the site’s support.
    onward: Go on to the site
  worked:
    title: This link has worked in this browser
    explanation: It works only once, so nothing was sent to the site this time.
    advice: You can go on. If the site turned down what you sent, or you need the link again, ask for a new one.
    onward: Go on to the site
  used_here:
    title: This link was used in this browser
    explanation: The site reported a problem, or its answer never reached you. The link cannot be used again.
    advice: Look on the site to see whether it worked. If it did not, ask for a new link.
    onward: Go on to the site
  too_many_tries:
    title: There have been too many tries with this link
    explanation: The site turned each of them down. For your safety, the link no longer works.
    advice: Go back to the site and ask for a new link.
    onward: Go on to the site
  in_progress:
    title: The site is still working on this link
    explanation: An earlier request with it has not finished yet.
    advice: Wait a moment, then try again.
    retry: Try again
  revoked:
    title: This link has been withdrawn
    explanation: The site has cancelled it, perhaps because a newer one was sent.
    advice: Use the newest link that you received, or ask for a new one.
  unknown:
    title: This link is not on record
    explanation: The site no longer knows it.
    advice: Go back to the site and ask for a new link.
  state_lost:
    title: This link can no longer be used
    explanation: After a technical problem on our side, we have turned off older links to be safe.
    advice: Go back to the site and ask for a new link.
  wrong_request:
    title: This link is for another page
    explanation: It works only at the address for which it was made.
    advice: Open the link exactly as you received it.
  probe:
    title: Open this link to use it
    explanation: This was an automatic preview, so the link was left as it was.
    advice: Reload this page, or open the link in your browser.
  store_unavailable:
    title: We cannot check this link right now
    explanation: The problem is on our side.
    advice: Try again in a moment. If you are then told that it has been used, ask for a new link.
    retry: Try again
  no_answer:
    title: This site is not answering
    explanation: The problem is on our side.
    advice: Try again in a moment. If you came by a link and are then told that it has been used, ask for a new one.
    retry: Try again
