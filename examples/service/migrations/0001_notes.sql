CREATE TABLE notes (
    id integer NOT NULL PRIMARY KEY,
    body varchar(200) NOT NULL
);
