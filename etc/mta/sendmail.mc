INPUT_MAIL_FILTER(`greygate', `S=inet:8894@127.0.0.1')
