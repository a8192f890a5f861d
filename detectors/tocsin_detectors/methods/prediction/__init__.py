"""Each channel predicted from the recent past, after Hernández, Moore and Elphic."""
