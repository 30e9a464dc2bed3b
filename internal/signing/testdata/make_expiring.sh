#!/bin/sh
# Prints expiring.txt: tokens that real Laravel and real Rails made, each after its name. Run it in this folder.
apps=../../../e2e/testdata
for mode in absolute relative; do echo "$mode $(php $apps/laravel_app.php sign $mode 1800)"; done
echo "permanent $(php $apps/laravel_app.php sign absolute 0)"
ruby $apps/rails_app.rb \
    '"signed_id " + user.signed_id(purpose: :login, expires_in: 900)' \
    '"endless " + user.signed_id(purpose: :login)' \
    '"verifier " + verifier.generate({user_id: 7, text: "???>>>é"}, expires_in: 900)' \
    '"marshal " + Rails.application.message_verifier("invite").generate(7, expires_in: 900)' \
    '"bare " + Rails.application.message_verifier("invite").generate(7)'
