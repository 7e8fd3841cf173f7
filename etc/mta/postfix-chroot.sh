sudo postconf -e "smtpd_milters = $(sudo postconf -h smtpd_milters) { unix:greygate/milter.sock, default_action=accept }"
