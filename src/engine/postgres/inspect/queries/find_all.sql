-- Every relation that the model covers.
SELECT o.oid AS id FROM pg_class o WHERE {tracked}
